package pubsub_test

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store"
	"github.com/pubsubx/pubsubx/store/memory"
)

func removals(r *rig, node string, after uint64) (ids []string) {
	r.view(node, func(tx *pubsub.Tx) {
		for it := range tx.Removals(after) {
			ids = append(ids, it.ID)
		}
	})
	return ids
}

func TestEveryChangeTakesOneRevision(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		r.set(alice, create("n", "max_items=2", "item_expire=60"))
		start := r.revision("n")
		for _, step := range []struct {
			request  string
			revision uint64
		}{
			{publish("n", "a", ""), 1},
			{publish("n", "a", "again"), 2},
			{user(`<publish node='n'>%s%s</publish>`, note("b", ""), note("c", "")), 5}, // and a is evicted
			{retract("n", "b"), 6},
			{subscribe("n", alice), 6},
			{configure("n", "title=x"), 6},
		} {
			r.set(alice, step.request)
			assert.Equal(t, start+step.revision, r.revision("n"), step.request)
		}
		time.Sleep(time.Minute)
		synctest.Wait()
		assert.Equal(t, start+7, r.revision("n"))
		assert.Equal(t, []string{"a", "b", "c"}, removals(r, "n", start))
		assert.Equal(t, []string{"c"}, removals(r, "n", start+6))

		r.set(alice, owner(`<purge node='n'/>`))
		r.view("n", func(tx *pubsub.Tx) {
			assert.Equal(t, []uint64{start + 8, start + 8}, []uint64{tx.Revision(), tx.Horizon()})
		})
	})
}

func TestRevisionsNeverRepeat(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		var last uint64
		for range 3 { // while the clock stands still
			r.set(alice, create("n"))
			assert.Greater(t, r.revision("n"), last)
			r.set(alice, publish("n", "a", ""))
			last = r.revision("n")
			r.set(alice, owner(`<delete node='n'/>`))
		}
		time.Sleep(time.Millisecond)
		forgetful := newRig(t, memory.New())
		forgetful.set(alice, create("n"))
		assert.Greater(t, forgetful.revision("n"), last)
	})
}

func TestRenewOutrunsWhatTheBackupMissed(t *testing.T) {
	teststore.Each(t, func(t *testing.T, live pubsub.Store) {
		r := newRig(t, live)
		r.set(alice, publish("n", "saved", ""))
		backup := memory.New()
		require.NoError(t, store.Copy(t.Context(), backup, live))
		r.set(alice, publish("n", "lost", ""))
		r.set(alice, create("lost"))

		time.Sleep(time.Second)
		require.NoError(t, pubsub.Renew(t.Context(), backup))
		restored := newRig(t, backup)
		for _, node := range []string{"n", ""} {
			known := r.revision(node)
			restored.view(node, func(tx *pubsub.Tx) { assert.Greater(t, tx.Horizon(), known) })
		}
		assert.Equal(t, []string{"saved"}, restored.ids("n"))
	})
}

func TestExpiryOutlivesARestart(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		r.set(alice, create("n", "notify_retract=1"))
		r.set(bob, subscribe("n", bob))
		r.set(alice, publish("n", "a", ""))
		time.Sleep(10 * time.Second)
		r.set(alice, publish("n", "b", ""))
		r.set(alice, configure("n", "item_expire=100"))
		r.close()

		r = newRig(t, store)
		time.Sleep(90*time.Second - time.Millisecond)
		assert.Equal(t, []string{"a", "b"}, r.ids("n"))
		time.Sleep(time.Millisecond)
		assert.Equal(t, []string{"b"}, r.ids("n"))
		time.Sleep(10 * time.Second)
		synctest.Wait()
		assert.Equal(t, []string{bob + " retract a", bob + " retract b"}, r.events())
	})
}

// TestNodeFollowsAModel sends random requests in bursts, so that they share
// transactions, and compares the node and its deltas with a list.
func TestNodeFollowsAModel(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		const tombstones = 16
		r := newRig(t, store, pubsub.WithLimits(pubsub.Limits{Tombstones: tombstones}))
		r.set(alice, create("n", "max_items=40"))
		dice, limit := rand.New(rand.NewPCG(1, 2)), 40
		var model []string
		deltas := 0
		for range 100 {
			old, since := slices.Clone(model), r.revision("n")
			for range 1 + dice.IntN(40) {
				id := strconv.Itoa(dice.IntN(80))
				without := slices.DeleteFunc(slices.Clone(model), func(s string) bool { return s == id })
				var request string
				switch n := dice.IntN(400); {
				case n == 0:
					request, model = owner(`<purge node='n'/>`), nil
				case n == 1:
					r.postIQ(alice, "set", "x", owner(`<delete node='n'/>`))
					request, model = create("n", "max_items="+strconv.Itoa(limit)), nil
				case n < 8:
					limit = 1 + dice.IntN(60)
					request = configure("n", "max_items="+strconv.Itoa(limit))
				case n < 60:
					request, model = retract("n", id), without
				default:
					request, model = publish("n", id, ""), slices.Concat(without, []string{id})
				}
				model = model[max(len(model)-limit, 0):]
				r.postIQ(alice, "set", "x", request)
			}
			r.take()
			require.True(t, slices.Equal(model, r.ids("n")))
			require.Less(t, len(removals(r, "n", 0)), 2*tombstones)
			r.view("n", func(tx *pubsub.Tx) {
				require.Len(t, model, tx.Len())
				if since < tx.Horizon() {
					return
				}
				deltas++
				for it := range tx.Removals(since) {
					old = slices.DeleteFunc(old, func(s string) bool { return s == it.ID })
				}
				for it := range tx.Items(pubsub.ItemQuery{After: since}) {
					old = append(slices.DeleteFunc(old, func(s string) bool { return s == it.ID }), it.ID)
				}
				require.True(t, slices.Equal(model, old))
			})
		}
		assert.Greater(t, deltas, 30)
	})
}
