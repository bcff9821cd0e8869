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
	chunkSize = 512 // stanzas to a call of the send function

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
}

// Writer returns a writer, which must be closed.
func (o *Outbox) Writer() *Writer {
	if w, ok := o.spare.Get().(*Writer); ok {
		return w
	}
	return &Writer{out: o}
}

// Add sends a stanza as it is.
func (w *Writer) Add(st wire.Stanza) {
	if w.chunk = append(w.chunk, st); len(w.chunk) == chunkSize {
		w.flush()
	}
}

// FanOut sends each of to a copy of a stanza, with an id of its own.
func (w *Writer) FanOut(st wire.Stanza, to []wire.JID) {
	var buf [maxID]byte
	prefix := append(buf[:0], w.out.idPrefix...)
	for _, st.To = range to {
		st.ID = string(strconv.AppendUint(prefix, w.out.lastID.Add(1), 36))
		w.Add(st)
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
	w.chunk = w.chunk[:0]
}

// Close sends the rest. The writer must not be used afterwards.
func (w *Writer) Close() {
	w.flush()
	w.out.spare.Put(w)
}
