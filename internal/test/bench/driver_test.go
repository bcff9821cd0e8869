package bench

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"
)

// inFlight is how many operations are under way at once, unless a load says otherwise.
const inFlight = 64

// load is a stream of operations, numbered from 0. An operation starts with one
// request, and ends when all the stanzas that it should cause have been checked.
type load struct {
	window  int // operations in flight
	count   int // operations in all; 0 means as many as the time allows
	replies int // stanzas that each operation causes; 0 means 1

	// start sends the request of operation n.
	start func(r *run, n int)
	// result checks an IQ result that belongs to operation n.
	result func(n int, stanza []byte) error
	// event checks a message, and says which operation caused it.
	event func(r *run, stanza []byte) (n int, err error)
}

// run is a load under way.
type run struct {
	load
	conn      *conn
	lane      byte // starts the ids of its requests
	started   int
	pending   map[int]operation
	latencies []time.Duration
}

type operation struct {
	began      time.Time
	replies    int // stanzas still to come
	unanswered int // IQs still to be answered
}

// iq queues a request of operation n.
func (r *run) iq(n int, typ, from string, body func(b []byte) []byte) {
	op := r.pending[n]
	op.unanswered++
	r.pending[n] = op

	b := cat(r.conn.out, "<iq type='", typ, "' from='", from, "' to='", r.conn.service, "' id='")
	b = strconv.AppendInt(append(b, r.lane), int64(n), 10)
	b = body(cat(b, "'><pubsub xmlns='http://jabber.org/protocol/pubsub'>"))
	r.conn.out = cat(b, "</pubsub></iq>")
}

func cat(b []byte, parts ...string) []byte {
	for _, s := range parts {
		b = append(b, s...)
	}
	return b
}

// refill starts operations until the window is full.
func (r *run) refill(now, deadline time.Time) {
	for len(r.pending) < r.window && (r.started < r.count || r.count == 0 && now.Before(deadline)) {
		r.pending[r.started] = operation{began: now, replies: max(r.replies, 1)}
		r.start(r, r.started)
		r.started++
	}
}

// credit counts a stanza towards operation n.
func (r *run) credit(n int, isResult bool, deadline time.Time) error {
	op, ok := r.pending[n]
	if isResult {
		op.unanswered--
	}
	if op.replies--; !ok || op.unanswered < 0 || op.unanswered > op.replies {
		return errors.New("no operation waits for this")
	}
	if op.replies > 0 {
		r.pending[n] = op
		return nil
	}
	delete(r.pending, n)
	now := time.Now()
	r.latencies = append(r.latencies, now.Sub(op.began))
	r.refill(now, deadline)
	return nil
}

// drive runs loads side by side. It starts operations for the given time, waits
// for the last to end, and stops at the first stanza that is wrong. Messages go
// to the first load.
func drive(c *conn, d time.Duration, loads ...load) ([]sample, error) {
	began := time.Now()
	deadline := began.Add(d)
	runs := make([]*run, len(loads))
	for i, l := range loads {
		runs[i] = &run{load: l, conn: c, lane: 'a' + byte(i), pending: map[int]operation{}}
		runs[i].refill(began, deadline)
	}
	for slices.ContainsFunc(runs, func(r *run) bool { return len(r.pending) > 0 }) {
		stanza, err := c.next()
		if err != nil {
			return nil, err
		}
		if err := receive(runs, stanza, deadline); err != nil {
			return nil, fmt.Errorf("%w: %.1500s", err, stanza)
		}
	}
	took := time.Since(began)
	samples := make([]sample, len(runs))
	for i, r := range runs {
		slices.Sort(r.latencies)
		n := len(r.latencies)
		samples[i] = sample{ops: n, rate: float64(n) / took.Seconds(), p50: r.latencies[n/2], p99: r.latencies[n*99/100]}
	}
	return samples, nil
}

// complete runs a load that has a count.
func complete(c *conn, l load) error {
	_, err := drive(c, 0, l)
	return err
}

func receive(runs []*run, stanza []byte, deadline time.Time) error {
	if r := runs[0]; isMessage(stanza) && r.event != nil {
		n, err := r.event(r, stanza)
		if err != nil {
			return err
		}
		return r.credit(n, false, deadline)
	}
	tag := startTag(stanza)
	id := attr(tag, " id=")
	if !bytes.HasPrefix(tag, []byte("<iq ")) || string(attr(tag, " type=")) != "result" || len(id) == 0 || int(id[0]-'a') >= len(runs) {
		return errors.New("not the result of a request")
	}
	r, n := runs[id[0]-'a'], number(id[1:])
	if err := r.credit(n, true, deadline); err != nil || r.result == nil {
		return err
	}
	return r.result(n, stanza)
}
