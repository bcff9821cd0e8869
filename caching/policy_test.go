package caching_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func friendly() caching.Hints {
	return caching.Hints{
		MaxItems: 100, ItemExpire: caching.Unlimited, Persistence: caching.Persistent, AccessModel: pubsub.AccessOpen,
		ConsistentItems: caching.Yes, ConsistentSet: caching.Yes, StableItems: caching.Yes,
		AlwaysNotify: caching.Yes, AllowedForSuggestions: caching.Yes, PurgeKeepsLastItem: caching.No,
	}
}

func TestDecisions(t *testing.T) {
	type decisions struct {
		cache, share, suggest bool
		life                  time.Duration
	}
	const long = 10 * time.Minute
	for name, tc := range map[string]struct {
		alter func(*caching.Hints)
		want  decisions
	}{
		"friendly":         {func(*caching.Hints) {}, decisions{true, true, true, long}},
		"no hints":         {func(h *caching.Hints) { *h = caching.Hints{} }, decisions{}},
		"dynamic":          {func(h *caching.Hints) { h.ConsistentItems = caching.No }, decisions{suggest: true}},
		"maybe dynamic":    {func(h *caching.Hints) { h.ConsistentItems = caching.Unknown }, decisions{suggest: true}},
		"transient":        {func(h *caching.Hints) { h.Persistence = caching.Transient }, decisions{suggest: true}},
		"maybe transient":  {func(h *caching.Hints) { h.Persistence = "" }, decisions{suggest: true}},
		"in memory":        {func(h *caching.Hints) { h.Persistence = caching.SemiPersistent }, decisions{true, true, true, 30 * time.Second}},
		"last item":        {func(h *caching.Hints) { h.Persistence = caching.TransientWithLastItem }, decisions{true, true, true, 30 * time.Second}},
		"filtered":         {func(h *caching.Hints) { h.ConsistentSet = caching.No }, decisions{true, false, true, 0}},
		"maybe filtered":   {func(h *caching.Hints) { h.ConsistentSet = caching.Unknown }, decisions{true, false, true, 0}},
		"private":          {func(h *caching.Hints) { h.AccessModel = "" }, decisions{true, false, false, long}},
		"silent":           {func(h *caching.Hints) { h.AlwaysNotify = caching.No }, decisions{true, true, true, 0}},
		"expiring":         {func(h *caching.Hints) { h.ItemExpire = time.Minute }, decisions{true, true, true, time.Minute}},
		"not to suggest":   {func(h *caching.Hints) { h.AllowedForSuggestions = caching.No }, decisions{true, true, false, long}},
		"maybe to suggest": {func(h *caching.Hints) { h.AllowedForSuggestions = caching.Unknown }, decisions{true, true, false, long}},
	} {
		h := friendly()
		tc.alter(&h)
		assert.Equal(t, tc.want, decisions{h.MayCache(), h.MayShare(), h.MaySuggest(), caching.Policy{}.Lifetime(h, true)}, name)
	}
}

func TestTraitsChangeTheHints(t *testing.T) {
	for traits, want := range map[pubsub.Traits][2]caching.Flag{
		{}:                {caching.Yes, caching.Yes},
		{Filtered: true}:  {caching.No, caching.Yes},
		{Selective: true}: {caching.Yes, caching.No},
		{Unsteady: true}:  {caching.No, caching.No},
	} {
		other := pubsub.Extension{Name: "other", Traits: func(*pubsub.Tx) pubsub.Traits { return traits }}
		service := pubsubtest.New(t, nil, caching.Extension(), other)
		node := service.Client("owner@example.org/desk").Node(service.Address, "n")
		require.NoError(t, node.Create(t.Context(), wire.BoolField(caching.FieldAlwaysNotify, true)))
		h, err := caching.Discover(t.Context(), node)
		require.NoError(t, err)
		assert.Equal(t, want, [2]caching.Flag{h.ConsistentSet, h.AlwaysNotify}, "%+v", traits)
	}
}

func TestPolicy(t *testing.T) {
	p := caching.Policy{MaxAge: time.Hour, MaxStale: time.Minute}
	assert.Equal(t, time.Hour, p.Lifetime(friendly(), true))
	assert.Equal(t, time.Minute, p.Lifetime(friendly(), false))
	assert.Zero(t, p.Lifetime(caching.Hints{}, true))
	assert.False(t, p.MustRevalidate(friendly(), false, time.Minute-1))
	assert.True(t, p.MustRevalidate(friendly(), false, time.Minute))
	assert.True(t, caching.Policy{}.MustRevalidate(friendly(), false, 0))
}
