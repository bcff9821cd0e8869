package pubsub_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestUnclaimedLabelsMakeANodeFiltered(t *testing.T) {
	ctx, h := t.Context(), pubsubtest.New(t, nil)
	require.NoError(t, h.Client("owner@example.org/a").Node(h.Address, "n").Create(ctx))
	filteredAfter := func(c pubsub.Change) (filtered bool) {
		require.NoError(t, h.Service().Update(ctx, pubsub.NodeKey{Service: h.Address, Node: "n"}, func(tx *pubsub.Tx) error {
			err := tx.Change(&c)
			filtered = tx.Traits().Filtered
			return err
		}))
		return filtered
	}
	publish := func(label string) pubsub.Change {
		return pubsub.Change{Kind: pubsub.Publish, Items: []pubsub.Item{{Label: label}}}
	}
	assert.False(t, filteredAfter(publish("")))
	assert.True(t, filteredAfter(publish("staff")))
	assert.True(t, filteredAfter(publish("")))

	page, err := h.Client("reader@example.org/a").Node(h.Address, "n").Items(ctx, client.Query{Page: &wire.PageRequest{}})
	require.NoError(t, err)
	assert.Equal(t, new(2), page.Page.Count, "the count gives no hidden item away")

	assert.False(t, filteredAfter(pubsub.Change{Kind: pubsub.Purge}))
	assert.False(t, filteredAfter(publish("")))
}
