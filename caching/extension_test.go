package caching_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The test that holds each hint to what a node does is TestCachingHintsAreTrue, in
// internal/test/integration, where it can also run the other extensions.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestConformance(t *testing.T) { teststore.Conform(t, caching.Extension(), caching.Conformance()) }

func TestPEPNodesHaveHints(t *testing.T) {
	ctx, h := t.Context(), pubsubtest.New(t, nil, caching.Extension(), pubsub.WithPEP(nil))
	own := h.Client("user@example.org/a").Node(wire.JID{}, "urn:example:mood")
	require.NoError(t, own.Create(ctx, alwaysNotify, wire.TextField("pubsub#access_model", "open"), wire.IntField("pubsub#max_items", 100),
		wire.BoolField(caching.FieldAllowedForSuggestions, true)))

	theirs := h.Client("friend@example.org/a").Node(own.Service(), own.Name())
	supported, err := theirs.Supports(ctx, caching.NS)
	require.NoError(t, err)
	assert.True(t, supported)
	got, err := caching.Discover(ctx, theirs)
	require.NoError(t, err)
	want := friendly()
	want.Persistence = caching.SemiPersistent
	assert.Equal(t, want, got)
}

func TestAHostDeclaresDynamicItems(t *testing.T) {
	ctx, h := t.Context(), pubsubtest.New(t, nil, caching.Extension(caching.WithOverride(func(tx *pubsub.Tx, h *caching.Hints) {
		if tx.Key().Node == "forecast" {
			h.ConsistentItems, h.StableItems, h.Persistence = caching.No, caching.No, caching.TransientWithLastItem
		}
	})))
	c := h.Client("host@example.org/a")
	hints := func(name string) caching.Hints {
		require.NoError(t, c.Node(h.Address, name).Create(ctx))
		hints, err := caching.Discover(ctx, c.Node(h.Address, name))
		require.NoError(t, err)
		return hints
	}
	want := hints("news")
	assert.True(t, want.MayCache())
	want.ConsistentItems, want.StableItems, want.Persistence = caching.No, caching.No, caching.TransientWithLastItem
	assert.Equal(t, want, hints("forecast"))
}
