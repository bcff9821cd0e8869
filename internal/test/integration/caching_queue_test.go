package integration

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

func TestCachingHintsOfAQueue(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		ctx, h := t.Context(), pubsubtest.New(t, store, caching.Extension(), queue.Extension())
		owner := h.Client("owner@example.org/a").Node(h.Address, "jobs")
		require.NoError(t, owner.Create(ctx, wire.BoolField(queue.FieldQueue, true), wire.BoolField(caching.FieldAlwaysNotify, true)))
		var workers []*client.Node
		heard := make(chan struct{}, 10)
		for _, name := range []string{"one", "two"} {
			worker := h.Client(name+"@example.org/a").Node(h.Address, "jobs")
			worker.Client().Observe(client.Observer{Message: func(wire.Stanza) { heard <- struct{}{} }})
			_, err := worker.Subscribe(ctx, wire.IntField(queue.FieldRequests, 1))
			require.NoError(t, err)
			workers = append(workers, worker)
		}
		_, err := owner.Publish(ctx, noteItem("a", "job"))
		require.NoError(t, err)
		synctest.Wait()

		hints, err := caching.Discover(ctx, workers[0])
		require.NoError(t, err)
		assert.Len(t, heard, 1, "one worker is not told")
		assert.Equal(t, caching.No, hints.AlwaysNotify)
		assert.Equal(t, caching.No, hints.ConsistentSet)

		cache := caching.Cache{Policy: caching.Policy{MaxStale: time.Hour}}
		_, err = cache.Item(ctx, owner, "a")
		require.NoError(t, err)
		_, err = cache.Item(ctx, workers[1], "a")
		require.ErrorIs(t, err, wire.Forbidden, "the owner's copy is not shared")
		subs, err := owner.Subscriptions(ctx)
		require.NoError(t, err)
		assert.Len(t, subs, len(workers), "the cache takes no jobs")

		require.NoError(t, owner.Configure(ctx, wire.BoolField(queue.FieldQueue, false)))
		hints, err = caching.Discover(ctx, workers[0])
		require.NoError(t, err)
		assert.True(t, hints.MayFollow() && hints.MayShare(), "a plain node again")
	})
}
