package queue_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// A worker's locks share one timer, whatever their deadlines.
func TestEveryLockEndsOnTime(t *testing.T) {
	type lock struct {
		holder int
		until  int // in seconds from the start
	}
	synctest.Test(t, func(t *testing.T) {
		rng, timeout := rand.New(rand.NewPCG(254, 0)), 10
		f := newFixture(t, nil, queue.Policy{LockTimeout: 10 * time.Second, MaxAttempts: 3, RetryDelay: 2 * time.Second})
		var hands []hand
		for _, name := range numbered("w", 6) {
			hands = append(hands, f.hand(name, 100))
		}
		locks, now := map[string]lock{}, 0
		follow := func() {
			granted := map[string]lock{}
			for i, h := range hands {
				for _, news := range h.news() {
					if id, _, _ := strings.Cut(news[1:], "#"); news[0] == '+' {
						granted[id] = lock{i, now + timeout}
					} else {
						require.Equal(t, lock{i, now}, locks[id], news)
						delete(locks, id)
					}
				}
			}
			maps.Copy(locks, granted)
			for id, l := range locks {
				require.Greater(t, l.until, now, "the lock of %s is overdue", id)
			}
		}
		f.publish(numbered("more than one wake-up ends ", 400)...)
		for follow(); now < 300 || len(locks) > 0; follow() {
			switch op := rng.IntN(20); {
			case now >= 300 || op < 6:
				time.Sleep(time.Second)
				now++
			case op < 9:
				f.publish(fmt.Sprint(rng.Uint64()))
			case op < 11:
				timeout = 1 + rng.IntN(20)
				require.NoError(t, f.Node.Configure(t.Context(), wire.IntField(queue.FieldLockTimeout, int64(timeout))))
			case op < 12:
				f.Restart()
			case op < 13:
				_ = hands[1+rng.IntN(len(hands)-1)].Unsubscribe(t.Context()) // it may have already
			case op < 14:
				_, err := hands[rng.IntN(len(hands))].Subscribe(t.Context(), wire.IntField(queue.FieldRequests, 100))
				require.NoError(t, err)
			case len(locks) > 0:
				id := slices.Sorted(maps.Keys(locks))[rng.IntN(len(locks))]
				l, verb := locks[id], []queue.Verb{queue.Extend, queue.Unlock, queue.Retract}[rng.IntN(3)]
				require.NoError(t, hands[l.holder].ask(verb, id))
				if l.until = now; verb == queue.Extend {
					l.until += timeout
				}
				locks[id] = l
			}
		}

		time.Sleep(time.Hour)
		stats, indexed := f.stats(), 0
		assert.Equal(t, queue.Stats{Parked: stats.Parked, Workers: stats.Workers}, stats)
		require.NoError(t, f.Service().View(t.Context(), pubsub.NodeKey{Service: f.Address, Node: "jobs"}, func(tx *pubsub.Tx) error {
			indexed = len(maps.Collect(tx.Space("queue.index").Scan(pubsub.RecordQuery{})))
			return nil
		}))
		assert.Equal(t, stats.Parked, indexed, "no timer is left")
	})
}

func TestAJobPublishedDuringAPurgeTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		refill := pubsub.Extension{Name: "refill", Apply: func(tx *pubsub.Tx, c *pubsub.Change) error {
			if c.Kind != pubsub.Purge {
				return nil
			}
			return tx.Change(&pubsub.Change{Kind: pubsub.Publish, Items: []pubsub.Item{{ID: "a", Payload: task("a").Payload.Raw()}}})
		}}
		f := newFixture(t, nil, queue.Policy{MaxAttempts: 1}, refill, queue.Extension())
		f.hand("one", 1)
		require.NoError(t, f.Node.Purge(t.Context()))
		assert.Equal(t, queue.Stats{Locked: 1, Workers: 1}, f.stats())
		time.Sleep(queue.DefaultLockTimeout)
		assert.Equal(t, queue.Stats{Parked: 1, Workers: 1}, f.stats())
	})
}
