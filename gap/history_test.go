package gap_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	stores "github.com/pubsubx/pubsubx/store"
	"github.com/pubsubx/pubsubx/store/memory"
)

// journalled returns the values of the topic's journal as the store has them.
func (r *rig) journalled() (values []string) {
	require.NoError(r.t, r.Service().View(r.t.Context(), pubsub.NodeKey{Service: r.Address, Node: topic}, func(tx *pubsub.Tx) error {
		for _, value := range tx.Space("gap.journal").Scan(pubsub.RecordQuery{}) {
			values = append(values, value)
		}
		return nil
	}))
	return values
}

func TestTheJournalIsBoundedAndKeepsWhatItPromises(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		r.configure(wire.IntField(gap.FieldJournal, 128))
		wired := r.raw(bob)
		var numbers []uint64
		for i := range 300 {
			numbers = append(numbers, r.send(update("a=1 b=2")))
			require.LessOrEqual(t, len(r.journalled()), 130)
			if i > 131 {
				require.NoError(t, wired.resume(numbers[i-128]))
				require.ErrorIs(t, wired.resume(numbers[i-131]), wire.ItemNotFound)
				time.Sleep(10 * time.Millisecond)
			}
		}
	})
}

func TestLoweringTheJournalAppliesAtOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		start := r.send(update("n=0"))
		r.count(1, 7)
		recent := r.send(update("n=8"))
		r.count(9, 10)
		r.configure(wire.IntField(gap.FieldJournal, 2))
		assert.Len(t, r.journalled(), 2)
		wired := r.raw(bob)
		require.ErrorIs(t, wired.resume(start), wire.ItemNotFound)
		require.NoError(t, wired.resume(recent))
		assert.Equal(t, []string{"0 update n=9", "1 update n=10"}, wired.lines())
	})
}

func TestPayloadsLeaveTheJournal(t *testing.T) {
	for name, remove := range map[string]func(*rig) error{
		"purge":  func(r *rig) error { return r.owner.Purge(r.t.Context()) },
		"drop":   func(r *rig) error { r.send(pub(gap.TypeDrop, "")); return nil },
		"delete": func(r *rig) error { return r.owner.Delete(r.t.Context()) },
		"off":    func(r *rig) error { return r.owner.Configure(r.t.Context(), wire.IntField(gap.FieldJournal, 0)) },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, r *rig) {
				before := r.send(update("n=0"))
				r.send(update("n=secret"))
				require.Contains(t, strings.Join(r.journalled(), ""), "secret")
				require.NoError(t, remove(r))
				require.ErrorIs(t, r.raw(bob).resume(before), wire.ItemNotFound)
				time.Sleep(time.Second)
				synctest.Wait()
				assert.NotContains(t, strings.Join(r.journalled(), ""), "secret")
			})
		})
	}
}

// requireGone checks that no position is taken for current, before or after a publish.
func (r *rig) requireGone(positions ...uint64) {
	r.t.Helper()
	wired := r.raw(carol)
	for range 2 {
		for _, position := range positions {
			require.ErrorIs(r.t, wired.resume(position), wire.ItemNotFound)
		}
		r.send(update("later=1"), update("later=2"), update("later=3"))
	}
	require.Empty(r.t, wired.lines())
}

func TestPositionsAreGoneAfterARestore(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r, backup := newRig(t, store), memory.New()
		saved := r.send(update("n=0"))
		require.NoError(t, stores.Copy(t.Context(), backup, store))
		s := r.subscriber(r.Client(bob))
		rd := read(t, s)
		lost := r.send(update("n=1"))
		rd.after(time.Second)
		rd.stop()

		require.NoError(t, pubsub.Renew(t.Context(), backup))
		restored := newRig(t, backup)
		s.Client = restored.Client(bob)
		assert.Equal(t, []string{"RESET image n=0"}, read(t, s).after(0))
		restored.requireGone(saved, lost)
	})
}

func TestPositionsAreGoneAfterANodeIsMadeAgain(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		old := r.send(update("n=0"))
		require.NoError(t, r.owner.Delete(t.Context()))
		require.NoError(t, r.owner.Create(t.Context(), wire.IntField(gap.FieldJournal, 10)))
		r.requireGone(0, old, 1<<63, 1<<64-1)
	})
}

func TestPositionsAreGoneAfterChangesWithTheExtensionOff(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		early, late := r.send(update("n=0")), r.send(update("n=1"))
		r.Restart(pubsub.Extension{Name: "none"})
		require.NoError(t, r.owner.Retract(t.Context(), "n"))
		r.Restart(gap.Extension())
		r.requireGone(early, late)
	})
}

// stored returns the topic's items as XEP-0060 shows them to an entity.
func stored(t *testing.T, node *client.Node) string {
	var list []string
	for it, err := range node.AllItems(t.Context()) {
		require.NoError(t, err)
		list = append(list, it.ID+"="+it.Payload.Text())
	}
	return strings.Join(slices.Sorted(slices.Values(list)), " ")
}

// Whatever either protocol does to a small node, a subscriber's image equals the items
// that it may retrieve, with no reset. So does that of a subscriber behind a relay.
func TestImagesFollowEveryChange(t *testing.T) {
	for _, deny := range [][]string{nil, {"gold bob@example.org"}} {
		inBubble(t, func(t *testing.T, r *rig) {
			ctx, dice := t.Context(), rand.New(rand.NewPCG(1, 2))
			r.count(0, 0)
			r.configure(wire.IntField("pubsub#max_items", 4), wire.IntField("pubsub#item_expire", 20), rules(gap.FieldDeny, deny...))
			local := newRig(t, nil)
			local.relay(r, pubsub.Values{gap.FieldDeny: deny})
			c := r.Client(bob)
			readers := []*reader{r.read(c), local.read(local.Client(bob))}
			for _, rd := range readers {
				rd.after(0)
			}
			for i := range 400 {
				key, token := func() string { return string(rune('a' + dice.IntN(6))) }, []string{"", "", "gold"}[dice.IntN(3)]
				fields := fmt.Sprintf("%s=%d", key(), i)
				if dice.IntN(2) == 0 {
					fields += " z=" + strconv.Itoa(i)
				}
				switch roll := dice.IntN(20); {
				case roll < 7:
					r.send(sealed(token, update(fields)))
				case roll < 9:
					r.send(sealed(token, pub(gap.TypeNone, fields)))
				case roll < 11:
					r.send(sealed(token, pub(gap.TypeImage, fields)))
				case roll < 12:
					r.send(pub([]gap.Type{gap.TypeDrop, gap.TypeImage}[i%2], ""))
				case roll < 13:
					p := sealed(token, update(fields))
					p.Fields[0].Token = "silver"
					// Where items are hidden, only what is there can be retracted.
					if id := key(); deny == nil || strings.Contains(" "+stored(t, r.owner), " "+id+"=") {
						p.Fields = append(p.Fields, gap.Field{ID: id, Retract: true})
					}
					r.send(p)
				case roll < 16:
					items := []client.Item{{ID: key(), Payload: update(fields).Fields[0].Payload}, {Payload: wire.New(testNS, "x")}}
					_, err := r.owner.PublishBatch(ctx, items[:1+i%2], wire.TextField(gap.FieldToken, token))
					require.NoError(t, err)
				case roll < 18:
					_ = r.owner.Retract(ctx, key()) // if it is there
				case roll < 19:
					r.configure(wire.IntField("pubsub#max_items", int64(2+dice.IntN(4))))
				default:
					time.Sleep(10 * time.Second)
				}
				for n, rd := range readers {
					require.NotContains(t, strings.Join(rd.after(0), "\n"), "RESET", "step %d", i)
					require.Equal(t, stored(t, c.Node(r.Address, topic)), rd.current(), "reader %d at step %d with %v", n, i, deny)
				}
			}
		})
	}
}

// large fills the topic with items that no one stanza holds.
func (r *rig) large(n int) {
	for i := range n {
		r.send(update(fmt.Sprintf("f%02d=%s", i, strings.Repeat("x", 30<<10))))
	}
}

func TestALargeImageComesInPartsWithinTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, nil)
		const limit = 96 << 10
		// The rate spreads the parts out, so that the topic changes between them.
		r.Restart(gap.Extension(gap.WithLimits(gap.Limits{RepairRate: 200})), pubsub.WithLimits(pubsub.Limits{PayloadSize: 64 << 10, ResultSize: limit}))
		r.large(20)
		wired := r.raw(carol)
		require.NoError(t, wired.subscribe(topic))
		rd := r.read(r.Client(bob))
		require.Empty(t, rd.after(500*time.Millisecond))
		r.send(update("f00=early f19=late new=1"))
		require.NoError(t, r.owner.Retract(t.Context(), "f01", "f18"))

		events := rd.after(4 * time.Second)
		require.Len(t, events, 1)
		want := stored(t, r.owner)
		assert.Equal(t, want, rd.current())
		assert.Equal(t, want, r.snapshot("dave@example.org/a"))
		stanzas := wired.stanzas()
		assert.Greater(t, len(stanzas), 8)
		for _, st := range stanzas {
			assert.LessOrEqual(t, st.Size(), limit)
		}

		_, err := gap.Send(t.Context(), r.owner, update("a="+strings.Repeat("x", 40<<10)+" b="+strings.Repeat("x", 40<<10)))
		assert.ErrorContains(t, err, "the size in bytes of a publish is limited")
	})
}

func TestALargeRefreshLosesNoPublish(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.large(30)
		rd, wired := r.read(r.Client(bob)), r.raw(carol)
		require.NoError(t, wired.subscribe(topic))
		require.Len(t, rd.after(2*time.Second), 1)
		for i := range 100 {
			r.count(i, i)
			time.Sleep(100 * time.Millisecond)
		}
		assert.Equal(t, counted(0, 99), rd.after(2*time.Second))

		var naive gap.Image // applies all that comes, as the XEP alone would have it
		images := 0
		for _, st := range wired.stanzas() {
			q, err := gap.DecodeQuery(st.First())
			require.NoError(t, err)
			for _, p := range q.Publishes {
				if naive.Apply(p); p.Type == gap.TypeImage {
					images++
				}
			}
		}
		assert.Equal(t, 3, images)
		assert.Equal(t, stored(t, r.owner), describeImage(&naive))
	}, gap.WithRefresh(5*time.Second), gap.WithLimits(gap.Limits{RepairRate: 500}))
}
