//go:build unix

package reliability

import (
	"context"
	"maps"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store"
	"github.com/pubsubx/pubsubx/store/memory"
)

// machine is a memory store on a machine whose clock can be set, and whose data exchanged.
type machine struct {
	data   atomic.Pointer[memory.Store]
	offset atomic.Int64
}

func newMachine() *machine {
	m := new(machine)
	m.data.Store(memory.New())
	return m
}

func (m *machine) set(offset time.Duration) { m.offset.Store(int64(offset)) }

type machineTx struct {
	pubsub.StoreTx
	offset time.Duration
}

func (tx machineTx) Now() time.Time { return tx.StoreTx.Now().Add(tx.offset) }

func (m *machine) shifted(fn func(pubsub.StoreTx) error) func(pubsub.StoreTx) error {
	return func(tx pubsub.StoreTx) error { return fn(machineTx{tx, time.Duration(m.offset.Load())}) }
}

func (m *machine) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	return m.data.Load().View(ctx, m.shifted(fn))
}

func (m *machine) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	return m.data.Load().Update(ctx, keys, m.shifted(fn))
}

func (m *machine) Keys(ctx context.Context, after pubsub.NodeKey, limit int) ([]pubsub.NodeKey, error) {
	return m.data.Load().Keys(ctx, after, limit)
}

func (m *machine) Due(ctx context.Context, _ int) (due []pubsub.NodeKey, wait time.Duration, _ error) {
	keys, err := m.Keys(ctx, pubsub.NodeKey{}, 1000)
	if err != nil {
		return nil, 0, err
	}
	err = m.View(ctx, func(tx pubsub.StoreTx) error {
		for _, key := range keys {
			node, _ := tx.Node(key) // the memory store does not fail
			state, _, _ := node.State()
			switch left := state.Due.Sub(tx.Now()); {
			case state.Due.IsZero():
			case left <= 0:
				due = append(due, key)
			case wait == 0 || left < wait:
				wait = left
			}
		}
		return nil
	})
	return due, wait, err
}

func TestDeadlinesRecoverFromAClockThatRanAhead(t *testing.T) {
	const life = 30 * time.Second
	for _, then := range []string{"more is written", "nothing happens", "it restarts"} {
		t.Run(then, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m, ctx := newMachine(), t.Context()
				h := pubsubtest.New(t, m, allExtensions(t)...)
				c := h.Client("owner@example.org/desk")
				items, jobs := c.Node(h.Address, "items"), queue.Manager{Node: c.Node(h.Address, "jobs")}
				require.NoError(t, items.Create(ctx, wire.IntField("pubsub#item_expire", int64(life.Seconds()))))
				require.NoError(t, jobs.Create(ctx, queue.Policy{LockTimeout: life, MaxAttempts: 1}))
				_, err := jobs.Node.Subscribe(ctx, wire.IntField(queue.FieldRequests, 10))
				require.NoError(t, err)
				write := func(id string) {
					for _, node := range []*client.Node{items, jobs.Node} {
						_, err := node.Publish(ctx, noteItem(id))
						require.NoError(t, err)
					}
				}
				expect := func(stored, locked int) {
					t.Helper()
					synctest.Wait()
					require.NoError(t, h.Service().View(ctx, pubsub.NodeKey{Service: h.Address, Node: "items"}, func(tx *pubsub.Tx) error {
						assert.Equal(t, stored, tx.Len(), "items")
						return nil
					}))
					stats, err := jobs.Stats(ctx)
					require.NoError(t, err)
					assert.Equal(t, locked, stats.Locked, "locks")
				}

				m.set(24 * time.Hour)
				write("ahead")
				time.Sleep(5 * time.Second)
				m.set(0)
				n, within := 1, life+time.Second
				switch then {
				case "more is written":
					write("later")
					n++
				case "it restarts":
					h.Restart()
				default:
					within += life // it finds out when the first deadline should have come
				}
				time.Sleep(life - time.Second)
				expect(n, n)
				time.Sleep(within - life + time.Second)
				expect(0, 0)

				write("sound")
				time.Sleep(life - time.Millisecond)
				expect(1, 1)
				time.Sleep(time.Millisecond)
				expect(0, 0)
			})
		})
	}
}

// One backup is restored again and again, with the clock further behind each time, so that
// the numbers also go down under the running bots.
func TestRestoresDoNotRelyOnTheClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, ctx, backup := newMachine(), t.Context(), memory.New()
		h := pubsubtest.New(t, m, append(allExtensions(t), pubsub.WithLimits(pubsub.Limits{Tombstones: 2}))...)
		c := h.Client("owner@example.org/desk")
		node := c.Node(h.Address, "n")
		require.NoError(t, node.Create(ctx, wire.IntField(gap.FieldJournal, 100)))
		var values []cap.Value
		churn := func(name string) {
			for _, n := range []*client.Node{node, c.Node(h.Address, "made later")} {
				it, err := cap.Publish(ctx, n, noteItem(name), cap.Condition{})
				require.NoError(t, err)
				if n == node {
					values = append(values, it.Value)
				} else {
					values = append(values, "other "+it.Value)
				}
			}
			_, err := node.Publish(ctx, noteItem("gone"))
			require.NoError(t, err)
			require.NoError(t, node.Retract(ctx, "gone"))
		}
		churn("kept")
		churn("kept too")
		require.NoError(t, c.Node(h.Address, "made later").Delete(ctx))
		require.NoError(t, store.Copy(ctx, backup, m))

		mirror := seq.NewMirror(h.Client("mirror@example.org/m").Node(h.Address, "n"))
		var followed atomic.Pointer[map[string]bool]
		s := &gap.Subscriber{Client: h.Client("subscriber@example.org/s"), Service: h.Address, Topics: []string{"n"}}
		runBot(t, func(ctx context.Context) error {
			ids := map[string]bool{}
			for e, err := range s.Events(ctx) {
				if err != nil {
					return err
				}
				if e.Kind == gap.Reset {
					clear(ids)
				}
				for _, field := range e.Fields {
					ids[field.Key()] = true
				}
				delete(ids, "gone")
				followed.Store(new(maps.Clone(ids)))
			}
			return nil
		})
		for round, offset := range []time.Duration{0, -time.Hour, -time.Hour, -2 * time.Hour, -30 * 365 * 24 * time.Hour} {
			if round > 0 {
				restored := memory.New()
				require.NoError(t, store.Copy(ctx, restored, backup))
				m.set(offset)
				renewing := newMachine()
				renewing.data.Store(restored)
				renewing.set(offset)
				require.NoError(t, pubsub.Renew(ctx, renewing))
				m.data.Store(restored)
			}
			name := "round " + strconv.Itoa(round)
			churn(name)
			churn(name) // enough to trim the backup's tombstones
			require.NoError(t, mirror.Sync(ctx))
			assert.Equal(t, contents(t, node), mirrored(mirror), name)
			time.Sleep(20 * time.Second) // the ids of links go down too, which a subscriber accepts after a silence
			assert.Equal(t, map[string]bool{"kept": true, "kept too": true, name: true}, *followed.Load(), name)
		}
		assert.True(t, distinct(values), values)
	})
}
