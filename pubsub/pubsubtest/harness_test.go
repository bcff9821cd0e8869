package pubsubtest_test

import (
	"context"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// heard publishes the items 0 to 99, and returns those that reach a subscriber whose
// link has the given faults.
func heard(t *testing.T, faults pubsubtest.Faults) (ids []int) {
	synctest.Test(t, func(t *testing.T) {
		h := pubsubtest.New(t, nil)
		writer := h.Client("writer@example.org/a").Node(h.Address, "news")
		require.NoError(t, writer.Create(t.Context()))
		link := h.Link("reader@example.org/a")
		reader := link.Client().Node(h.Address, "news")
		events := reader.Events()
		_, err := reader.Subscribe(t.Context())
		require.NoError(t, err)

		link.SetFaults(faults)
		for i := range 100 {
			_, err := writer.Publish(t.Context(), client.Item{ID: strconv.Itoa(i), Payload: wire.New("urn:example:n", "n")})
			require.NoError(t, err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		for {
			event, err := events.Next(ctx)
			if err != nil {
				require.ErrorIs(t, err, context.DeadlineExceeded)
				return
			}
			id, err := strconv.Atoi(event.Items[0].ID)
			require.NoError(t, err)
			ids = append(ids, id)
		}
	})
	return ids
}

func TestLinkFaults(t *testing.T) {
	all := heard(t, pubsubtest.Faults{})
	require.Len(t, all, 100)
	assert.IsIncreasing(t, all)
	assert.Equal(t, all, heard(t, pubsubtest.Faults{Delay: time.Second}), "a delay keeps the order")

	lossy := heard(t, pubsubtest.Faults{Seed: 1, Drop: 0.3})
	assert.InDelta(t, 70, len(lossy), 15)
	assert.IsIncreasing(t, lossy)

	repeated := heard(t, pubsubtest.Faults{Seed: 1, Duplicate: 0.3})
	assert.InDelta(t, 130, len(repeated), 15)
	assert.Equal(t, all, slices.Compact(repeated))

	shuffled := heard(t, pubsubtest.Faults{Seed: 1, Reorder: 0.3})
	assert.NotEqual(t, all, shuffled)
	assert.ElementsMatch(t, all, shuffled)

	mixed := pubsubtest.Faults{Seed: 7, Drop: 0.2, Duplicate: 0.2, Reorder: 0.2}
	first := heard(t, mixed)
	assert.Equal(t, first, heard(t, mixed), "a seed fixes the faults")
	mixed.Seed++
	assert.NotEqual(t, first, heard(t, mixed))

	mixed.Only = func(st wire.Stanza) bool { return st.Kind == wire.IQ }
	assert.Equal(t, all, heard(t, mixed))
}

func TestDisconnectAndRestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx := t.Context()
		h := pubsubtest.New(t, nil)
		link := h.Link("bot@example.org/a")
		node := link.Client().Node(h.Address, "news")
		events := node.Events()
		require.NoError(t, node.Create(ctx))
		require.NoError(t, link.Client().Send(ctx, wire.Stanza{Kind: wire.Presence, To: h.Address}))
		_, err := node.Subscribe(ctx, wire.TextField("pubsub#expire", "presence"))
		require.NoError(t, err)

		link.Disconnect()
		require.ErrorIs(t, node.Purge(ctx), client.ErrDisconnected)
		link.Reconnect()
		_, err = events.Next(ctx)
		require.ErrorIs(t, err, client.ErrReconnected)
		subs, err := node.OwnSubscriptions(ctx)
		require.NoError(t, err)
		assert.Empty(t, subs, "the service saw unavailable presence")

		h.Stop()
		require.ErrorIs(t, node.Purge(ctx), wire.RemoteServerTimeout)
		h.Restart()
		require.NoError(t, node.Purge(ctx), "the node outlived the service")
	})
}
