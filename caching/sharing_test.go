package caching_test

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestAPublicNodeIsShared(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		first, second, banned := w.reader("first"), w.reader("second"), w.reader("banned")
		w.create(alwaysNotify)
		w.must(w.owner.SetAffiliation(t.Context(), banned.Client().Self(), client.Outcast))
		w.publish("a=1", "b=1")
		require.Equal(t, "a=1 b=1", first.all())
		size := w.cache.Stats().Bytes
		assert.Equal(t, "a=1 b=1", second.all())
		assert.Zero(t, second.fetched.Load())
		assert.Equal(t, size, w.cache.Stats().Bytes)
		second.hits("a=1 b=1")
		assert.Equal(t, "forbidden", banned.all())

		w.publish("c=1")
		require.Equal(t, "a=1 b=1 c=1", first.all())
		assert.Equal(t, "a=1 b=1 c=1", second.all())
		assert.Zero(t, second.fetched.Load())
	})
}

func TestPrivateItemsStayWithTheirReader(t *testing.T) {
	secrets := pubsub.Extension{
		Name: "secrets",
		Visible: func(_ *pubsub.Tx, viewer wire.JID, it pubsub.Item) bool {
			return it.ID != "secret" || viewer.Local() == "insider"
		},
		Traits: func(tx *pubsub.Tx) pubsub.Traits {
			_, held := tx.Item("secret")
			return pubsub.Traits{Filtered: held}
		},
	}
	for name, tc := range map[string]struct {
		config []wire.Field
		change func(*world)
		want   string
	}{
		"a private node":   {[]wire.Field{whitelist}, func(*world) {}, "not-allowed"},
		"one made private": {nil, func(w *world) { w.must(w.owner.Configure(w.t.Context(), whitelist)) }, "not-allowed"},
		"a hidden item":    {nil, func(*world) {}, "item-not-found"},
	} {
		t.Run(name, func(t *testing.T) {
			opts := []pubsub.Option{caching.Extension()}
			if tc.want == "item-not-found" {
				opts = append(opts, secrets)
			}
			inWorld(t, func(t *testing.T, w *world) {
				w.cache.Policy.MaxStale = time.Hour
				insider, outsider := w.reader("insider"), w.reader("outsider")
				w.create(append(tc.config, alwaysNotify)...)
				w.must(w.owner.SetAffiliation(t.Context(), insider.Client().Self(), client.Member))
				for _, r := range []*reader{insider, outsider} {
					r.one("other")
					r.deafen() // so both go on believing the hints they have
				}
				tc.change(w)
				w.publish("secret=1")
				require.Equal(t, "secret=1", insider.one("secret"))
				require.Equal(t, "secret=1", insider.all())
				insider.hits("secret=1")
				assert.Equal(t, tc.want, outsider.one("secret"))
				assert.NotContains(t, outsider.all(), "secret")
			}, opts...)
		})
	}
}

// Readers race with a writer over links that delay, repeat and reorder, and that
// break. Whenever all has arrived, the cache must say what the service says.
func TestCacheConverges(t *testing.T) {
	hits := 0
	for seed := range uint64(30) {
		inWorld(t, func(t *testing.T, w *world) {
			w.cache.Policy.MaxAge = time.Hour
			dice := rand.New(rand.NewPCG(seed, 0))
			config := []wire.Field{alwaysNotify, wire.IntField("pubsub#max_items", 6)}
			w.create(config...)
			readers := []*reader{w.reader("r1"), w.reader("r2")}
			for i, r := range readers {
				r.link.SetFaults(pubsubtest.Faults{Seed: seed*2 + uint64(i), Reorder: 0.5, Duplicate: 0.1})
			}
			for round := range 15 {
				var reads sync.WaitGroup
				for range 8 {
					r, id := readers[dice.IntN(2)], fmt.Sprint(dice.IntN(9))
					if dice.IntN(2) == 0 {
						reads.Go(func() { r.all() })
					} else {
						reads.Go(func() { r.one(id) })
					}
					time.Sleep(time.Duration(dice.IntN(12)) * time.Millisecond)
					changeAtRandom(w, r, dice, config)
				}
				reads.Wait()
				time.Sleep(time.Second)
				synctest.Wait()
				for _, r := range readers {
					id := fmt.Sprint(dice.IntN(9))
					item, err := r.Item(t.Context(), id)
					require.Equal(t, show([]client.Item{item}, err), r.one(id), "seed %d, round %d", seed, round)
					page, err := r.Items(t.Context(), client.Query{})
					require.Equal(t, show(page.Items, err), r.all(), "seed %d, round %d", seed, round)
				}
			}
			hits += w.cache.Stats().Hits
		})
	}
	assert.Greater(t, hits, 500, "a cache that keeps nothing would converge too")
}

func changeAtRandom(w *world, r *reader, dice *rand.Rand, config []wire.Field) {
	ctx, id := w.t.Context(), fmt.Sprint(dice.IntN(9))
	switch roll := dice.IntN(120); {
	case roll == 0:
		w.must(w.owner.Purge(ctx))
	case roll == 1:
		w.must(w.owner.Delete(ctx))
		w.create(config...)
	case roll == 2:
		w.must(w.owner.Configure(ctx, wire.BoolField(caching.FieldAlwaysNotify, dice.IntN(2) == 0)))
	case roll == 3:
		w.must(w.owner.Configure(ctx, whitelist))
		w.must(w.owner.SetAffiliation(ctx, r.Client().Self(), client.Member))
	case roll == 4:
		r.link.Disconnect()
		w.publish(id + "=offline")
		r.link.Reconnect()
	case roll < 25:
		if err := w.owner.Retract(ctx, id); err != nil {
			require.ErrorIs(w.t, err, wire.ItemNotFound)
		}
	case roll < 70:
		w.publish(fmt.Sprint(id, "=", dice.IntN(3)))
	}
}
