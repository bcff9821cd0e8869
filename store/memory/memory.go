// Package memory is a [pubsub.Store] that keeps its data in the process, for
// tests and for services whose nodes need not outlive it.
package memory

import (
	"context"
	"math"
	"time"
	"unique"

	"golang.org/x/sync/semaphore"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/contract"
)

// The weights with which readers and the writer take [Store.lock].
const (
	shared    = 1
	exclusive = math.MaxInt32
)

// Store is a volatile [pubsub.Store]. It runs either one update or any number of
// views at a time, so a transaction must not wait for another on the same Store.
// It starts no goroutine and needs no closing.
type Store struct {
	// lock is a readers-writer lock. Unlike a sync.RWMutex it heeds a context, and
	// lets virtual time pass in a testing/synctest bubble.
	lock *semaphore.Weighted

	nodes   *table[unique.Handle[string]] // node name → see [node.save]; Config, shared by nodes that are alike
	due     *table[plain]                 // due time, node name → nothing
	items   *shelf
	records *table[plain] // prefix, see [node.recordKey] → value

	prefixes uint64 // how many have been given out
}

// New returns an empty store.
func New() *Store {
	return &Store{
		lock:  semaphore.NewWeighted(exclusive),
		nodes: newTable[unique.Handle[string]](), due: newTable[plain](),
		items: newShelf(), records: newTable[plain](),
	}
}

// Info implements [pubsub.Describer].
func (*Store) Info() pubsub.StoreInfo {
	return pubsub.StoreInfo{Volatile: true, Parallel: 1, Reopens: true}
}

// View implements [pubsub.Store].
func (s *Store) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	if err := s.lock.Acquire(ctx, shared); err != nil {
		return err
	}
	defer s.lock.Release(shared)
	return fn(&tx{Store: s, now: contract.Now()})
}

// Update implements [pubsub.Store].
func (s *Store) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	if err := s.lock.Acquire(ctx, exclusive); err != nil {
		return err
	}
	defer s.lock.Release(exclusive)
	t := &tx{Store: s, now: contract.Now(), writable: contract.Set(keys)}
	defer t.rollback()
	if err := fn(t); err != nil {
		return err
	}
	t.commit()
	return nil
}

// Due implements [pubsub.Store].
func (s *Store) Due(ctx context.Context, limit int) (keys []pubsub.NodeKey, wait time.Duration, err error) {
	err = s.View(ctx, func(t pubsub.StoreTx) error {
		for e := range s.due.scan("", word(math.MaxUint64)+lastName, false) {
			at, name := cutTime(e.key)
			left := at.Sub(t.Now())
			if left > 0 && len(keys) == 0 {
				wait = left
			}
			if left > 0 || len(keys) >= limit {
				break
			}
			key, err := parseNodeName(name)
			if err != nil {
				return err
			}
			keys = append(keys, key)
		}
		return nil
	})
	return keys, wait, err
}

// Keys implements [pubsub.Store].
func (s *Store) Keys(ctx context.Context, after pubsub.NodeKey, limit int) (keys []pubsub.NodeKey, err error) {
	err = s.View(ctx, func(pubsub.StoreTx) error {
		for e := range s.nodes.scan(nodeName(after)+"\x00", lastName, false) {
			if len(keys) >= limit {
				break
			}
			key, err := parseNodeName(e.key)
			if err != nil {
				return err
			}
			keys = append(keys, key)
		}
		return nil
	})
	return keys, err
}

// tx writes in place, and has the tables take its writes back if it fails.
type tx struct {
	*Store
	now      time.Time
	writable map[pubsub.NodeKey]bool
	// retired are the prefixes that no node has any more. Their entries stay until the
	// commit, so that a purge needs no undo log of them.
	retired []prefix
}

func (t *tx) Now() time.Time { return t.now }

func (t *tx) newPrefix() prefix {
	t.prefixes++
	return newPrefix(t.prefixes)
}

func (t *tx) commit() {
	for _, p := range t.retired {
		t.items.discard(p)
		t.records.discard(string(p), p.end())
	}
	for _, table := range t.tables() {
		table.commit()
	}
}

// rollback does nothing after a commit.
func (t *tx) rollback() {
	for _, table := range t.tables() {
		table.rollback()
	}
}

// undoable is a [table] of any kind.
type undoable interface {
	commit()
	rollback()
}

func (t *tx) tables() [4]undoable { return [...]undoable{t.nodes, t.due, t.items, t.records} }
