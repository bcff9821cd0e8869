package pubsub_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
)

func TestBufferActsAsAMap(t *testing.T) {
	h := pubsubtest.New(t, nil)
	key := pubsub.NodeKey{Service: h.Address}
	dice, undo := rand.New(rand.NewPCG(1, 2)), errors.New("undo")
	committed := map[string]string{}
	for range 500 {
		want, seed, fail := map[string]string{}, dice.Uint64(), dice.IntN(4) == 0
		err := h.Service().Update(t.Context(), key, func(tx *pubsub.Tx) error {
			want = maps.Clone(committed)
			dice := rand.New(rand.NewPCG(seed, 0))
			for range 12 {
				b, k, v := tx.Buffer("test"), strconv.Itoa(dice.IntN(4)), "xy"[:dice.IntN(3)]
				switch n := dice.IntN(30); {
				case n < 10:
					b.Put(k, v)
					want[k] = v
				case n < 16:
					b.Delete(k)
					delete(want, k)
				case n < 27:
					got, ok := b.Get(k)
					value, present := want[k]
					assert.Equal(t, present, ok)
					assert.Equal(t, value, got)
				case n < 29:
					assert.Equal(t, want, maps.Collect(b.Scan(pubsub.RecordQuery{})))
				default:
					b.Clear()
					clear(want)
				}
			}
			if fail {
				return undo
			}
			return nil
		})
		if fail {
			require.ErrorIs(t, err, undo)
			continue
		}
		require.NoError(t, err)
		committed = want
	}
}

func TestSubscriptionsVersionFollowsSubscriptionsOnly(t *testing.T) {
	h, ctx := pubsubtest.New(t, nil), t.Context()
	node := h.Client("alice@example.org/home").Node(h.Address, "n")
	version := func() (v uint64) {
		require.NoError(t, h.Service().View(ctx, pubsub.NodeKey{Service: h.Address, Node: "n"}, func(tx *pubsub.Tx) error {
			v = tx.SubscriptionsVersion()
			return nil
		}))
		return v
	}
	require.NoError(t, node.Create(ctx))
	empty := version()
	_, err := node.Subscribe(ctx)
	require.NoError(t, err)
	subscribed := version()
	assert.NotEqual(t, empty, subscribed)
	require.NoError(t, node.Purge(ctx))
	assert.Equal(t, subscribed, version())
	require.NoError(t, node.Unsubscribe(ctx))
	assert.NotEqual(t, subscribed, version())
}
