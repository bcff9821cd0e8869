package pubsub

import (
	"context"
	"crypto/rand"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	chunkSize  = 512  // stanzas to a call of the SendFunc
	wideFanOut = 4096 // recipients past which a job's output yields to other nodes'
)

// delivery is a stanza that waits for its commit. If to is set, each of those gets
// a copy with an id of its own.
type delivery struct {
	key    NodeKey
	stanza wire.Stanza
	to     []wire.JID
}

func (j *job) fansOutWidely() bool {
	n := 0
	for i := range j.deliveries {
		n += max(len(j.deliveries[i].to), 1)
	}
	return n > wideFanOut
}

// outbox gives the host's SendFunc to one writer at a time. Writers that wait take turns
// by the chunk.
//
// Each calls it itself. To wake a goroutine for that costs more than the overlap gains.
type outbox struct {
	send     func([]wire.Stanza)
	turn     chan struct{} // holds a token while someone sends
	spare    sync.Pool     // of writers
	idPrefix string
	lastID   atomic.Uint64
}

func newOutbox(ctx context.Context, s *Service, send SendFunc) *outbox {
	failing := false
	return &outbox{turn: make(chan struct{}, 1), idPrefix: rand.Text()[:10], send: func(stanzas []wire.Stanza) {
		err := protect(func() error { return send(ctx, stanzas) })
		if err != nil && !failing {
			s.log.Warn("pubsub: dropping stanzas until sending works again", "error", err)
		}
		failing = err != nil
		if s.observer.Sent != nil {
			s.observer.Sent(len(stanzas), err)
		}
	}}
}

// writer gathers one goroutine's stanzas into chunks.
type writer struct {
	out   *outbox
	chunk []wire.Stanza
}

func (o *outbox) writer() *writer {
	if w, ok := o.spare.Get().(*writer); ok {
		return w
	}
	return &writer{out: o}
}

func (w *writer) add(st wire.Stanza) {
	if w.chunk = append(w.chunk, st); len(w.chunk) == chunkSize {
		w.flush()
	}
}

func (w *writer) deliver(deliveries []delivery) {
	var buf [maxMessageID]byte
	prefix := append(buf[:0], w.out.idPrefix...)
	for _, d := range deliveries {
		if d.to == nil {
			w.add(d.stanza)
		}
		for _, to := range d.to {
			d.stanza.To = to
			d.stanza.ID = string(strconv.AppendUint(prefix, w.out.lastID.Add(1), 36))
			w.add(d.stanza)
		}
	}
}

// maxMessageID is the length of the prefix and of 64 bits in base 36.
const maxMessageID = 10 + 13

func (w *writer) flush() {
	if len(w.chunk) == 0 {
		return
	}
	w.out.turn <- struct{}{}
	defer func() { <-w.out.turn }()
	w.out.send(w.chunk)
	clear(w.chunk)
	w.chunk = w.chunk[:0]
}

// close sends the rest.
func (w *writer) close() {
	w.flush()
	w.out.spare.Put(w)
}
