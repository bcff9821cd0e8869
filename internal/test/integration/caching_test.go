package integration

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestCacheThroughProsody(t *testing.T) {
	ctx, s := startStack(t)
	owner := s.node(t, "owner", "prices")
	require.NoError(t, owner.Create(ctx, wire.BoolField(caching.FieldAlwaysNotify, true)))
	_, err := owner.PublishBatch(ctx, []client.Item{noteItem("tea", "1"), noteItem("jam", "1")})
	require.NoError(t, err)

	reader := s.node(t, "reader/desk", "prices")
	hints, err := caching.Discover(ctx, reader)
	require.NoError(t, err)
	assert.Len(t, hints.Form().Fields, 10)
	assert.Equal(t, caching.Persistent, hints.Persistence)

	var cache caching.Cache
	count := func() int {
		items, err := cache.Items(ctx, reader)
		require.NoError(t, err)
		return len(items)
	}
	assert.Equal(t, []int{2, 2}, []int{count(), count()})
	assert.Equal(t, 1, cache.Stats().Hits)

	events := reader.Events()
	require.NoError(t, owner.Retract(ctx, "jam"))
	awaitEvent(ctx, t, events, client.EventRetract)
	assert.Equal(t, 1, count())

	// While the server is down, the store changes with no event.
	s.prosody.Terminate(t)
	s.pubsubd.Terminate(t)
	s.prosody.Start(t)
	fresh := s.prosody.Pubsubd(t, "-store", "memory:")
	_, err = events.Next(ctx)
	require.ErrorIs(t, err, client.ErrReconnected)
	_, err = cache.Items(ctx, reader)
	require.ErrorIs(t, err, wire.ItemNotFound)
	assert.Zero(t, fresh.Terminate(t))
}

func TestCacheKeepsNothingOfProsodysOwnService(t *testing.T) {
	t.Parallel()
	ctx := testContext(t)
	prosody := testenv.StartProsody(t, testenv.ProsodyConfig{PubSub: true, Admins: []string{"owner@" + testenv.ProsodyHost}})
	service := wire.MustParseJID(testenv.ProsodyPubSub)
	owner, reader := prosody.Login(t, "owner").Node(service, "n"), prosody.Login(t, "reader").Node(service, "n")
	require.NoError(t, owner.Create(ctx))

	cache := caching.Cache{Policy: caching.Policy{MaxStale: time.Hour}}
	for _, text := range []string{"1", "2"} {
		_, err := owner.Publish(ctx, noteItem("a", text))
		require.NoError(t, err)
		item, err := cache.Item(ctx, reader, "a")
		require.NoError(t, err)
		assert.Equal(t, text, item.Payload.Text())
		items, err := cache.Items(ctx, reader)
		require.NoError(t, err)
		require.Len(t, items, 1)
		assert.Equal(t, text, items[0].Payload.Text())
	}
	assert.Equal(t, caching.Stats{Misses: 4}, cache.Stats())
	require.NoError(t, cache.Close(ctx))
}
