package client

import (
	"context"
	"errors"
	"sync"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// delivery is a stanza, or an error in its place.
type delivery struct {
	stanza wire.Stanza
	err    error
}

// inbox is a bounded queue whose writer never waits. Errors take their place in
// the order and are never dropped.
type inbox struct {
	limit int
	ready chan struct{} // holds a token whenever take may have something to return

	mu      sync.Mutex
	queue   []delivery
	stanzas int
	ended   error
}

func newInbox(limit int) *inbox {
	return &inbox{limit: limit, ready: make(chan struct{}, 1)}
}

// put adds s, or notes an overflow and returns false.
func (b *inbox) put(s wire.Stanza) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.stanzas >= b.limit {
		b.addSignal(ErrOverflow)
		return false
	}
	b.stanzas++
	b.queue = append(b.queue, delivery{stanza: s})
	b.wake()
	return true
}

func (b *inbox) signal(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.addSignal(err)
}

// addSignal adds err unless it is already queued behind the last stanza.
func (b *inbox) addSignal(err error) {
	for i := len(b.queue) - 1; i >= 0 && b.queue[i].err != nil; i-- {
		if errors.Is(b.queue[i].err, err) {
			return
		}
	}
	b.queue = append(b.queue, delivery{err: err})
	b.wake()
}

// end makes take return err for good once the queue is empty.
func (b *inbox) end(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ended = err
	b.wake()
}

func (b *inbox) take(ctx context.Context) (wire.Stanza, error) {
	for ctx.Err() == nil {
		if d, ok := b.poll(); ok {
			return d.stanza, d.err
		}
		select {
		case <-b.ready:
		case <-ctx.Done():
		}
	}
	return wire.Stanza{}, ctx.Err()
}

func (b *inbox) poll() (delivery, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	d := delivery{err: b.ended}
	if len(b.queue) > 0 {
		d, b.queue[0] = b.queue[0], delivery{}
		b.queue = b.queue[1:]
		if d.err == nil {
			b.stanzas--
		}
	} else if b.ended == nil {
		return d, false
	}
	if len(b.queue) > 0 || b.ended != nil {
		b.wake()
	}
	return d, true
}

func (b *inbox) wake() {
	select {
	case b.ready <- struct{}{}:
	default:
	}
}
