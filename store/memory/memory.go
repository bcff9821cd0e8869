// Package memory is a [pubsub.Store] that keeps its data in the process, for
// tests and for services whose nodes need not outlive it.
package memory

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/tidwall/btree"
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
	// byKey is no map, which the garbage collector would follow in random order: among
	// 100,000 nodes that doubles the time of a collection.
	byKey *btree.BTreeG[*node]
	byDue *btree.BTreeG[deadline]
}

type deadline struct {
	at  time.Time
	key pubsub.NodeKey
}

// New returns an empty store.
func New() *Store {
	opts := btree.Options{NoLocks: true}
	return &Store{
		lock:  semaphore.NewWeighted(exclusive),
		byKey: btree.NewBTreeGOptions(func(a, b *node) bool { return contract.Compare(a.key, b.key) < 0 }, opts),
		byDue: btree.NewBTreeGOptions(func(a, b deadline) bool {
			if a.at.Equal(b.at) {
				return contract.Compare(a.key, b.key) < 0
			}
			return a.at.Before(b.at)
		}, opts),
	}
}

// Info implements [pubsub.Describer].
func (*Store) Info() pubsub.StoreInfo { return pubsub.StoreInfo{Volatile: true, Parallel: 1} }

// View implements [pubsub.Store].
func (s *Store) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	if err := s.lock.Acquire(ctx, shared); err != nil {
		return err
	}
	defer s.lock.Release(shared)
	return fn(&tx{store: s, now: contract.Now()})
}

// Update implements [pubsub.Store].
func (s *Store) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	if err := s.lock.Acquire(ctx, exclusive); err != nil {
		return err
	}
	defer s.lock.Release(exclusive)
	t := &tx{store: s, now: contract.Now(), writable: contract.Set(keys)}
	defer t.rollback()
	if err := fn(t); err != nil {
		return err
	}
	t.undo = nil
	return nil
}

// Due implements [pubsub.Store].
func (s *Store) Due(ctx context.Context, limit int) (keys []pubsub.NodeKey, wait time.Duration, err error) {
	err = s.View(ctx, func(t pubsub.StoreTx) error {
		s.byDue.Scan(func(d deadline) bool {
			if left := d.at.Sub(t.Now()); left > 0 {
				if len(keys) == 0 {
					wait = left
				}
				return false
			}
			if len(keys) >= limit {
				return false
			}
			keys = append(keys, d.key)
			return true
		})
		return nil
	})
	return keys, wait, err
}

// Keys implements [pubsub.Store].
func (s *Store) Keys(ctx context.Context, after pubsub.NodeKey, limit int) (keys []pubsub.NodeKey, err error) {
	err = s.View(ctx, func(pubsub.StoreTx) error {
		s.byKey.Ascend(&node{key: after}, func(n *node) bool {
			if n.key != after && len(keys) < limit {
				keys = append(keys, n.key)
			}
			return len(keys) < limit
		})
		return nil
	})
	return keys, err
}

// link makes n exist, and unlink undoes that.
func (s *Store) link(n *node) {
	s.byKey.Set(n)
	s.reschedule(n.key, time.Time{}, n.state.Due)
}

func (s *Store) unlink(n *node) {
	s.byKey.Delete(n)
	s.reschedule(n.key, n.state.Due, time.Time{})
}

func (s *Store) setState(n *node, state pubsub.State) {
	s.reschedule(n.key, n.state.Due, state.Due)
	n.state = state
}

func (s *Store) reschedule(key pubsub.NodeKey, from, to time.Time) {
	if from.Equal(to) {
		return
	}
	if !from.IsZero() {
		s.byDue.Delete(deadline{from, key})
	}
	if !to.IsZero() {
		s.byDue.Set(deadline{to, key})
	}
}

// tx writes in place, and notes how to take each write back.
type tx struct {
	store    *Store
	now      time.Time
	writable map[pubsub.NodeKey]bool
	undo     []func()
}

func (t *tx) Now() time.Time { return t.now }

func (t *tx) Node(key pubsub.NodeKey) (pubsub.Node, error) {
	n, _ := t.store.byKey.Get(&node{key: key})
	return &handle{tx: t, key: key, node: n, writable: t.writable[key]}, nil
}

func (t *tx) rollback() {
	for _, undo := range slices.Backward(t.undo) {
		undo()
	}
}
