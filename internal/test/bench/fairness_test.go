package bench

import (
	"bytes"
	"flag"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/fairness"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
)

var (
	rowSet   = flag.String("rows", "", "the `list` of the fairness table's rows; all by default")
	readRate = flag.Float64("read-rate", 20, "how many `MB` a second the driver reads beside a greedy account, or 0 for no limit")
)

// measureFairness runs an ordinary account alone, and then beside a greedy one.
func measureFairness(t *testing.T) {
	cases := slices.DeleteFunc(fairness.Cases(), func(c fairness.Case) bool { return c.Full == 0 })
	if *rowSet != "" {
		all, names := cases, []string(nil)
		for _, c := range all {
			names = append(names, c.Name)
		}
		cases = nil
		for name := range strings.SplitSeq(*rowSet, ",") {
			require.Contains(t, names, name, "-rows")
			cases = append(cases, all[slices.Index(names, name)])
		}
	}
	table(fmt.Sprintf("An ordinary account beside a greedy one, on SQLite, with sizes divided by %d", *shrink),
		"Row", "The greedy account", "p99", "Worst stall", "Rate to alone", "Greedy work", "Peak memory")
	for _, c := range cases {
		t.Run(c.Name, func(t *testing.T) { measureGreed(t, c) })
	}
}

func measureGreed(t *testing.T, c fairness.Case) {
	l := listen(t)
	args := []string{"-server", l.Addr().String(), "-domain", domain, "-creators", users, "-store", "sqlite:pubsub.db"}
	if c.BytesPerEntity > 0 {
		args = append(args, "-max-bytes-per-entity", fmt.Sprint(c.BytesPerEntity))
	}
	tg := target{pid: testenv.RunPubsubd(t, []string{"PUBSUBD_SECRET=" + secret}, args...).PID()}
	h := newHost(t, accepted(t, l))
	defer h.close()

	s := &fairness.Script{Driver: h, TB: t, Domain: users, Service: domain}
	c.Play(s, max(c.Full / *shrink, 1))
	s.Wait()
	h.touch()
	s.Quiet()
	ended := *h.active.Load()
	waits := h.stopOrdinary(ended)

	took := ended.Sub(h.began)
	row(c.Name, c.Title, millis(waits[len(waits)*99/100]), millis(waits[len(waits)-1]),
		ratio(float64(len(waits))/max(took, waits[len(waits)-1]).Seconds(), h.alone), millis(took), mebibytes(tg.peakMemory(t)))
}

// host plays the server for both accounts, and is the greedy one's [fairness.Driver].
type host struct {
	t       *testing.T
	conn    *conn
	running sync.WaitGroup
	broken  chan struct{} // closed when reading has ended
	pong    chan bool     // whether the ordinary account's request succeeded

	paced  atomic.Bool
	active atomic.Pointer[time.Time] // when the greedy account last had output

	owed    int
	replies chan string

	alone    float64 // the ordinary account's requests in a second
	began    time.Time
	stopping atomic.Bool
	ordinary chan []exchange
}

// exchange is a request of the ordinary account.
type exchange struct {
	began time.Time
	took  time.Duration
}

func newHost(t *testing.T, c *conn) *host {
	// What waits in the driver's own socket is not the service's doing.
	require.NoError(t, c.Conn.(*net.TCPConn).SetReadBuffer(256<<10))
	h := &host{
		t: t, conn: c, broken: make(chan struct{}), pong: make(chan bool, 1), replies: make(chan string, 1<<14), ordinary: make(chan []exchange, 1),
	}
	h.touch()
	h.running.Go(h.read)
	return h
}

func (h *host) close() {
	_ = h.conn.Close()
	h.running.Wait()
}

func (h *host) touch() { h.active.Store(new(time.Now())) }

func (h *host) read() {
	defer close(h.broken)
	var free time.Time // when the bytes so far would have been read
	for {
		stanza, err := h.conn.next()
		if err != nil {
			return
		}
		if now := time.Now(); h.paced.Load() && *readRate > 0 {
			if earliest := now.Add(-5 * time.Millisecond); free.Before(earliest) {
				free = earliest // a sleep that ran over is made up for
			}
			if free = free.Add(time.Duration(float64(len(stanza)) * 1e3 / *readRate)); free.Sub(now) > time.Millisecond {
				time.Sleep(free.Sub(now))
			}
		}
		tag := startTag(stanza)
		switch typ := string(attr(tag, " type=")); {
		case string(attr(tag, " id=")) == "ordinary":
			h.pong <- typ == "result"
		case !isMessage(stanza) && (typ == "result" || typ == "error"):
			h.touch()
			h.replies <- string(stanza)
		case len(stanza) > 1<<10 || !bytes.Contains(stanza, []byte("link.heartbeat")):
			h.touch()
		}
	}
}

func (h *host) Send(stanza string, request bool) {
	if request {
		h.owed++
	}
	_, err := h.conn.Write([]byte(stanza))
	require.NoError(h.t, err)
}

func (h *host) Replies() (replies []string) {
	for ; h.owed > 0; h.owed-- {
		select {
		case reply := <-h.replies:
			replies = append(replies, reply)
		case <-h.broken:
			h.t.Fatal("the connection has ended")
		}
	}
	return replies
}

func (h *host) Quiet() {
	const quiet = 400 * time.Millisecond
	for time.Since(*h.active.Load()) < quiet {
		time.Sleep(quiet / 8)
	}
}

// Begin times the ordinary account alone, and then leaves it running.
func (h *host) Begin() {
	h.paced.Store(true)
	deadline := time.Now().Add(*duration / 2)
	h.alone = float64(len(h.converse(func() bool { return time.Now().After(deadline) }))) / (*duration / 2).Seconds()
	h.began = time.Now()
	h.running.Go(func() { h.ordinary <- h.converse(h.stopping.Load) })
}

// stopOrdinary returns the waits, in order, of its requests that began before a time.
func (h *host) stopOrdinary(before time.Time) (waits []time.Duration) {
	h.stopping.Store(true)
	for i, e := range <-h.ordinary {
		if i == 0 || e.began.Before(before) {
			waits = append(waits, e.took)
		}
	}
	require.NotEmpty(h.t, waits)
	slices.Sort(waits)
	return waits
}

// converse has the ordinary account ping and publish to its own node by turns, one at a time.
func (h *host) converse(enough func() bool) (all []exchange) {
	const start = "<iq id='ordinary' from='ordinary@" + users + "/r' to='" + domain + "' "
	requests := [][]byte{
		[]byte(start + "type='get'><ping xmlns='urn:xmpp:ping'/></iq>"),
		[]byte(start + "type='set'><pubsub xmlns='http://jabber.org/protocol/pubsub'><publish node='ordinary'>" +
			"<item id='latest'><p xmlns='urn:example'>Hello</p></item></publish></pubsub></iq>"),
	}
	for !enough() {
		began := time.Now()
		_, _ = h.conn.Write(requests[len(all)%2]) // reading reports a closed socket
		select {
		case ok := <-h.pong:
			if !ok {
				h.t.Error("the ordinary account was refused")
				return all
			}
		case <-h.broken:
			return all
		}
		all = append(all, exchange{began, time.Since(began)})
	}
	return all
}
