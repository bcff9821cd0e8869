// Package outbox passes a service's output to its host: in order for each writer, in
// chunks, and with one copy of a stanza for each of its recipients.
//
// It knows stanzas, and no node.
package outbox

import (
	"crypto/rand"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// A call of the send function gets this many stanzas at most, and no further one once it has this many bytes.
	chunkSize  = 512
	chunkBytes = 1 << 20

	prefixSize = 10
	maxID      = prefixSize + 13 // and 64 bits in base 36
)

// Outbox gives the send function to one writer at a time. Writers that wait take turns by
// the chunk.
//
// Each calls it itself. To wake a goroutine for that costs more than the overlap gains.
type Outbox struct {
	send     func([]wire.Stanza)
	turn     chan struct{} // holds a token while someone sends
	spare    sync.Pool     // of writers
	idPrefix string
	lastID   atomic.Uint64
}

// New returns an outbox whose calls of send do not overlap. The slice is reused afterwards.
func New(send func([]wire.Stanza)) *Outbox {
	return &Outbox{send: send, turn: make(chan struct{}, 1), idPrefix: rand.Text()[:prefixSize]}
}

// Writer gathers one goroutine's stanzas into chunks.
type Writer struct {
	out   *Outbox
	chunk []wire.Stanza
	size  int
}

// Writer returns a writer, which must be closed.
func (o *Outbox) Writer() *Writer {
	if w, ok := o.spare.Get().(*Writer); ok {
		return w
	}
	return &Writer{out: o}
}

// Add sends a stanza of about size bytes as it is.
func (w *Writer) Add(st wire.Stanza, size int) {
	if w.chunk, w.size = append(w.chunk, st), w.size+size; len(w.chunk) == chunkSize || w.size >= chunkBytes {
		w.flush()
	}
}

// Deliver sends all of a delivery.
func (w *Writer) Deliver(d *Delivery) {
	st := d.Stanza
	if d.To == nil {
		w.Add(st, d.Size)
	}
	var buf [maxID]byte
	prefix := append(buf[:0], w.out.idPrefix...)
	for _, st.To = range d.To {
		st.ID = string(strconv.AppendUint(prefix, w.out.lastID.Add(1), 36))
		w.Add(st, d.Size)
	}
}

func (w *Writer) flush() {
	if len(w.chunk) == 0 {
		return
	}
	w.out.turn <- struct{}{}
	defer func() { <-w.out.turn }()
	w.out.send(w.chunk)
	clear(w.chunk)
	w.chunk, w.size = w.chunk[:0], 0
}

// Close sends the rest. The writer must not be used afterwards.
func (w *Writer) Close() {
	w.flush()
	w.out.spare.Put(w)
}
