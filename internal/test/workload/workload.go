// Package workload uses a store the way a service does, for tests and benchmarks.
package workload

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Batch is how many requests share an update.
const Batch = 64

var (
	service = wire.MustParseJID("pubsub.example.org")
	author  = wire.MustParseJID("author@example.org")
	payload = wire.New("urn:example", "entry").Add(wire.Text(strings.Repeat("x", 265))).Raw()
)

// Key returns the key of a node.
func Key(node string) pubsub.NodeKey { return pubsub.NodeKey{Service: service, Node: node} }

// Update calls fn with a node, which it creates if need be.
func Update(ctx context.Context, s pubsub.Store, key pubsub.NodeKey, fn func(pubsub.Node) error) error {
	return s.Update(ctx, []pubsub.NodeKey{key}, func(tx pubsub.StoreTx) error {
		n, err := tx.Node(key)
		if err != nil {
			return err
		}
		state, _, err := n.State()
		if err != nil {
			return err
		}
		if err := n.SetState(state); err != nil {
			return err
		}
		return fn(n)
	})
}

// Read returns a node's state and its newest items.
func Read(ctx context.Context, s pubsub.Store, key pubsub.NodeKey, limit int) (state pubsub.State, items []pubsub.Item, err error) {
	err = s.View(ctx, func(tx pubsub.StoreTx) error {
		n, err := tx.Node(key)
		if err != nil {
			return err
		}
		if state, _, err = n.State(); err == nil {
			items, err = n.Items(pubsub.ItemQuery{Reverse: true, Limit: limit})
		}
		return err
	})
	return state, items, err
}

// Publish adds count items in one update, to a node that keeps size of them and as
// many tombstones. Count is at most size.
func Publish(ctx context.Context, s pubsub.Store, key pubsub.NodeKey, size, count int) error {
	return Update(ctx, s, key, func(n pubsub.Node) error {
		state, _, err := n.State()
		if err != nil {
			return err
		}
		var oldest []pubsub.Item
		for range count {
			state.Revision++
			id := scattered(state.Revision)
			if _, _, err := n.Item(id); err != nil {
				return err
			}
			if state.Items < size {
				state.Items++
			} else {
				if len(oldest) == 0 {
					if oldest, err = n.Items(pubsub.ItemQuery{Limit: count, NoPayload: true}); err != nil {
						return err
					}
				}
				tombstone := pubsub.Record{Key: ordered(state.Revision), Value: oldest[0].ID}
				if err := errors.Join(n.DeleteItem(oldest[0].ID), n.PutRecord("tombstones", tombstone)); err != nil {
					return err
				}
				oldest = oldest[1:]
			}
			if err := n.PutItem(pubsub.Item{ID: id, Revision: state.Revision, Publisher: author, Payload: payload}); err != nil {
				return err
			}
		}
		floor := state.Revision - uint64(state.Items)
		return errors.Join(n.DeleteRecords("tombstones", "", ordered(floor)), n.SetState(state))
	})
}

// scattered returns an id that sorts nowhere near its predecessor, like a random one.
func scattered(revision uint64) string { return strconv.FormatUint(revision*0x9e3779b97f4a7c15, 16) }

func ordered(revision uint64) string { return string(binary.BigEndian.AppendUint64(nil, revision)) }

// work takes count jobs through a queue in one update: each is published, offered,
// locked and deleted.
func work(ctx context.Context, s pubsub.Store, key pubsub.NodeKey, count int) error {
	return Update(ctx, s, key, func(n pubsub.Node) error {
		state, _, err := n.State()
		for i := 0; i < count && err == nil; i++ {
			state.Revision++
			id, k := scattered(state.Revision), ordered(state.Revision)
			err = errors.Join(
				n.PutItem(pubsub.Item{ID: id, Revision: state.Revision, Publisher: author, Payload: payload}),
				n.PutRecord("ready", pubsub.Record{Key: k, Value: id}),
			)
			_, readyErr := n.Records("ready", pubsub.RecordQuery{Limit: 1})
			err = errors.Join(err, readyErr,
				n.DeleteRecords("ready", k, k+"\x00"),
				n.PutRecord("locks", pubsub.Record{Key: id, Value: k}),
				n.PutRecord("deadlines", pubsub.Record{Key: k, Value: id}),
			)
			_, _, lockErr := n.Record("locks", id)
			_, deadlineErr := n.Records("deadlines", pubsub.RecordQuery{Limit: 1})
			err = errors.Join(err, lockErr, deadlineErr,
				n.DeleteRecords("locks", id, id+"\x00"),
				n.DeleteRecords("deadlines", k, k+"\x00"),
				n.DeleteItem(id),
			)
		}
		return errors.Join(err, n.SetState(state))
	})
}

// Benchmark measures one publish to a full node, one fetch of 20 items and one job,
// on the empty stores that open returns.
func Benchmark(b *testing.B, open func(*testing.B) pubsub.Store) {
	key := Key("node")
	// batched has an iteration stand for one request of a batch.
	batched := func(b *testing.B, batch func() error) {
		b.ReportAllocs()
		for i := 0; b.Loop(); i++ {
			if i%Batch == 0 {
				require.NoError(b, batch())
			}
		}
	}
	for _, size := range []int{1000, 100_000} {
		b.Run(fmt.Sprint("items=", size), func(b *testing.B) {
			s := open(b)
			for range size / 1000 {
				require.NoError(b, Publish(b.Context(), s, key, size, 1000))
			}
			b.Run("Publish", func(b *testing.B) {
				batched(b, func() error { return Publish(b.Context(), s, key, size, Batch) })
			})
			b.Run("Fetch", func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					if _, items, err := Read(b.Context(), s, key, 20); err != nil || len(items) != 20 {
						b.Fatal(len(items), err)
					}
				}
			})
		})
	}
	b.Run("Job", func(b *testing.B) {
		s := open(b)
		batched(b, func() error { return work(b.Context(), s, key, Batch) })
	})
}
