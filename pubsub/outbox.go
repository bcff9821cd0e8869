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
	chunkSize    = 512  // stanzas to a call of the SendFunc
	queuedChunks = 4    // chunks that may wait for it
	wideFanOut   = 4096 // recipients past which a job's output yields to other nodes'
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

// chunk is stanzas to send, and the room in the scheduler that this frees.
type chunk struct {
	stanzas []wire.Stanza
	weight  int64
}

// outbox feeds the host's SendFunc from one goroutine. Writers that wait take turns
// by the chunk.
type outbox struct {
	chunks   chan *chunk
	spare    sync.Pool
	done     chan struct{}
	idPrefix string
	lastID   atomic.Uint64
}

func newOutbox(ctx context.Context, s *Service, send SendFunc) *outbox {
	o := &outbox{chunks: make(chan *chunk, queuedChunks), done: make(chan struct{}), idPrefix: rand.Text()[:10]}
	go func() {
		defer close(o.done)
		failing := false
		for c := range o.chunks {
			if n := len(c.stanzas); n > 0 {
				err := protect(func() error { return send(ctx, c.stanzas) })
				if err != nil && !failing {
					s.log.Warn("pubsub: dropping stanzas until sending works again", "error", err)
				}
				failing = err != nil
				if s.observer.Sent != nil {
					s.observer.Sent(n, err)
				}
			}
			s.queue.room.Release(c.weight)
			clear(c.stanzas)
			*c = chunk{stanzas: c.stanzas[:0]}
			o.spare.Put(c)
		}
	}()
	return o
}

func (o *outbox) close() {
	close(o.chunks)
	<-o.done
}

// writer gathers one goroutine's stanzas into chunks.
type writer struct {
	out   *outbox
	chunk *chunk
}

func (o *outbox) writer() *writer { return &writer{out: o} }

func (w *writer) current() *chunk {
	if w.chunk == nil {
		var ok bool
		if w.chunk, ok = w.out.spare.Get().(*chunk); !ok {
			w.chunk = new(chunk)
		}
	}
	return w.chunk
}

func (w *writer) add(st wire.Stanza) {
	c := w.current()
	if c.stanzas = append(c.stanzas, st); len(c.stanzas) == chunkSize {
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
	if w.chunk != nil {
		w.out.chunks <- w.chunk
		w.chunk = nil
	}
}

// finish flushes, and has weight released once everything written is sent.
func (w *writer) finish(weight int64) {
	w.current().weight = weight
	w.flush()
}
