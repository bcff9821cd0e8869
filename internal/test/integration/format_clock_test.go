package integration

import (
	"context"
	"math"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
)

// stoppedStore is a store whose clock stands still at a time in the past.
type stoppedStore struct {
	pubsub.Store
	now time.Time
}

// stopClock keeps a store a [pubsub.Watcher] if it is one, since the service then
// writes further records.
func stopClock(s pubsub.Store, now time.Time) pubsub.Store {
	if w, ok := s.(pubsub.Watcher); ok {
		return struct {
			stoppedStore
			pubsub.Watcher
		}{stoppedStore{s, now}, w}
	}
	return stoppedStore{s, now}
}

type stoppedTx struct {
	pubsub.StoreTx
	now time.Time
}

func (tx stoppedTx) Now() time.Time { return tx.now }

func (s stoppedStore) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	return s.Store.View(ctx, func(tx pubsub.StoreTx) error { return fn(stoppedTx{tx, s.now}) })
}

func (s stoppedStore) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	return s.Store.Update(ctx, keys, func(tx pubsub.StoreTx) error { return fn(stoppedTx{tx, s.now}) })
}

// Due leaves out the nodes that are due only by the real clock.
func (s stoppedStore) Due(ctx context.Context, limit int) (due []pubsub.NodeKey, _ time.Duration, _ error) {
	keys, _, err := s.Store.Due(ctx, math.MaxInt16)
	if err != nil {
		return nil, 0, err
	}
	err = s.View(ctx, func(tx pubsub.StoreTx) error {
		for _, key := range keys {
			node, err := tx.Node(key)
			if err != nil {
				return err
			}
			state, _, err := node.State()
			if err != nil {
				return err
			}
			if !state.Due.After(s.now) && len(due) < limit {
				due = append(due, key)
			}
		}
		return nil
	})
	return due, 0, err
}
