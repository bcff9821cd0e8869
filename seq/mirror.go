package seq

import (
	"container/list"
	"context"
	"iter"
	"log/slog"
	"sync"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Mirror is a local copy of a data set. [Mirror.Sync] brings it up to date, and
// [Mirror.Run] keeps it so. Readers always see the set as it once stood, never a
// catch-up half done.
//
// Make one with [NewMirror], [NewDiscoMirror] or [NewRosterMirror], and set its
// fields before using it. Its methods are safe for concurrent use. The values that
// it hands out are shared and must not be modified.
type Mirror[T any] struct {
	// Interval is how often Run asks for changes of which it has not heard; zero
	// means one minute.
	Interval time.Duration
	// Passive keeps the mirror from subscribing and from sending presence. It still
	// follows what a subscription of the caller's brings.
	Passive bool
	// OnChange, if set, is called for each change to the copy, in order, once readers
	// can see it. Its Num is the copy's by then. It must not call Sync or Load.
	OnChange func(Change[T])
	// Logger hears of each failure that Run rides out; nil means [slog.Default].
	Logger *slog.Logger

	source source[T]
	turn   chan struct{} // full while somebody changes the copy
	staged Answer[T]     // the pages of a catch-up that has not ended; guarded by turn

	mu      sync.RWMutex
	num     uint64
	entries map[string]*list.Element
	order   *list.List // of Change[T], oldest first
}

// source is one kind of data set, seen from a client.
type source[T any] interface {
	// name identifies the set and its reader in a saved copy.
	name() string
	// reader is the client's address, or zero while it does not know it.
	reader() wire.JID
	// listen collects the set's pushes.
	listen() *client.Listener
	// ask makes one request.
	ask(ctx context.Context, from Position, passive bool) (wire.Stanza, error)
	answer(result *wire.Element) (Answer[T], error)
	step(push wire.Stanza) step[T]
	// subscribe asks for pushes, where a request does not; unsubscribe undoes that.
	subscribe(ctx context.Context) error
	unsubscribe(ctx context.Context)
	encode(Change[T]) *wire.Element
	decode(*wire.Element) (Change[T], error)
}

// step is what one push or event says.
type step[T any] struct {
	// The changes take a copy at since or later to num. Either is zero if unknown.
	since, num uint64
	changes    []Change[T]
	// more says that further changes were made, which may not be announced. If evict
	// is positive, they only removed that many of the oldest entries, leaving keep.
	more        bool
	evict, keep int
	// unsubscribed says that no further pushes will come.
	unsubscribed bool
}

func newMirror[T any](s source[T]) *Mirror[T] {
	return &Mirror[T]{source: s, turn: make(chan struct{}, 1), entries: map[string]*list.Element{}, order: list.New()}
}

// Num returns the set's number at which the copy stands, or zero if it has none.
func (m *Mirror[T]) Num() uint64 {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.num
}

// Len returns the number of entries.
func (m *Mirror[T]) Len() int {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return len(m.entries)
}

// Get returns the entry with an id.
func (m *Mirror[T]) Get(id string) (value T, ok bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if el, ok := m.entries[id]; ok {
		return el.Value.(Change[T]).Value, true
	}
	return value, false
}

// All yields the ids and entries of a snapshot, the least recently written first.
func (m *Mirror[T]) All() iter.Seq2[string, T] {
	return func(yield func(string, T) bool) {
		entries, _ := m.snapshot()
		for _, c := range entries {
			if !yield(c.ID, c.Value) {
				return
			}
		}
	}
}

func (m *Mirror[T]) snapshot() (entries []Change[T], num uint64) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	entries = make([]Change[T], 0, len(m.entries))
	for el := m.order.Front(); el != nil; el = el.Next() {
		entries = append(entries, el.Value.(Change[T]))
	}
	return entries, m.num
}

// acquire takes the sole right to change the copy, until release.
func (m *Mirror[T]) acquire(ctx context.Context) error {
	select {
	case m.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (m *Mirror[T]) release() { <-m.turn }

// apply makes changes and then evicts the oldest entries, as one step to num.
func (m *Mirror[T]) apply(num uint64, changes []Change[T], evict int) {
	var made []Change[T]
	m.mu.Lock()
	for _, c := range changes {
		if m.put(c) {
			made = append(made, c)
		}
	}
	for range evict {
		c := m.order.Front().Value.(Change[T])
		c.Removed = true
		m.put(c)
		made = append(made, c)
	}
	m.num = num
	m.mu.Unlock()
	m.report(num, made)
}

// put makes one change, and says whether it was one.
func (m *Mirror[T]) put(c Change[T]) bool {
	old, had := m.entries[c.ID]
	if had {
		m.order.Remove(old)
		delete(m.entries, c.ID)
	}
	if !c.Removed {
		m.entries[c.ID] = m.order.PushBack(c)
	}
	return had || !c.Removed
}

// replace makes the copy what changes make of an empty set, and returns the old one.
func (m *Mirror[T]) replace(num uint64, changes []Change[T]) (old map[string]*list.Element, order *list.List) {
	next := newMirror(m.source)
	for _, c := range changes {
		next.put(c)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	old, order = m.entries, m.order
	m.num, m.entries, m.order = num, next.entries, next.order
	return old, order
}

// reset is replace, with a report of what differs.
func (m *Mirror[T]) reset(num uint64, changes []Change[T]) {
	old, order := m.replace(num, changes)
	if m.OnChange == nil {
		return
	}
	var made []Change[T]
	for el := order.Front(); el != nil; el = el.Next() {
		if c := el.Value.(Change[T]); m.entries[c.ID] == nil {
			c.Removed = true
			made = append(made, c)
		}
	}
	for el := m.order.Front(); el != nil; el = el.Next() {
		c := el.Value.(Change[T])
		if was := old[c.ID]; was == nil || !wire.Equal(m.source.encode(was.Value.(Change[T])), m.source.encode(c)) {
			made = append(made, c)
		}
	}
	m.report(num, made)
}

func (m *Mirror[T]) report(num uint64, made []Change[T]) {
	if m.OnChange == nil {
		return
	}
	for _, c := range made {
		c.Num = num
		m.OnChange(c)
	}
}
