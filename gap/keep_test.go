package gap_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestImagesFollowANodeThatIsOverALoweredLimit(t *testing.T) {
	keeper := pubsub.Extension{Name: "keeper", Traits: func(tx *pubsub.Tx) pubsub.Traits { return pubsub.Traits{Keeps: tx.Config().Title == "keeps"} }}
	for name, field := range map[string]wire.Field{
		"evicts":  wire.TextField("pubsub#title", ""),
		"rejects": wire.TextField("pubsub#publish_node_full", "reject"),
		"keeps":   wire.TextField("pubsub#title", "keeps"),
	} {
		for _, deny := range [][]string{nil, {"gold bob@example.org"}} {
			inBubble(t, func(t *testing.T, r *rig) {
				ctx := t.Context()
				r.Restart(gap.Extension(), keeper)
				r.send(update("a=0 b=0 c=0 d=0 e=0 f=0 g=0 h=0 i=0"), sealed("gold", update("j=0")))
				r.configure(wire.TextField("pubsub#max_items", "max"), field, rules(gap.FieldDeny, deny...))
				r.Restart(gap.Extension(), keeper, pubsub.WithLimits(pubsub.Limits{ItemsPerNode: 3}))
				local := newRig(t, nil)
				local.relay(r, pubsub.Values{gap.FieldDeny: deny})
				c := r.Client(bob)
				readers := []*reader{r.read(c), local.read(local.Client(bob))}
				for step, change := range []func(){
					func() {},
					func() { require.NoError(t, r.owner.Retract(ctx, "h", "g")) },
					func() { r.send(gap.Publish{Type: gap.TypeUpdate, Fields: []gap.Field{{ID: "f", Retract: true}}}) },
					func() {
						_, err := r.owner.Publish(ctx, client.Item{ID: "b", Payload: update("b=1").Fields[0].Payload})
						require.NoError(t, err)
					},
					func() { r.send(update("i=1")) },
				} {
					change()
					for n, rd := range readers {
						assert.NotContains(t, strings.Join(rd.after(time.Second), ""), "RESET")
						require.Equal(t, stored(t, c.Node(r.Address, topic)), rd.current(), "%s, denying %v: reader %d at step %d", name, deny, n, step)
					}
				}
			})
		}
	}
}

func TestAnImageLeavesOutWhatHasExpiredButIsStillStored(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		stuck := pubsub.Extension{Name: "stuck", Check: func(_ *pubsub.Tx, c *pubsub.Change) error {
			if c.Kind == pubsub.Expire {
				return wire.NotAllowed
			}
			return nil
		}}
		r.Restart(gap.Extension(), stuck)
		r.send(update("old=1"))
		r.configure(wire.IntField("pubsub#item_expire", 10))
		time.Sleep(9 * time.Second)
		r.send(update("new=1"))
		time.Sleep(2 * time.Second)
		assert.Equal(t, "new=1", r.snapshot(bob))
		assert.Equal(t, []string{"START image new=1"}, r.read(r.Client(bob)).after(0))
	})
}

// The extension retracts "a" from within each publish of "b", before or after gap's hooks.
func TestImagesFollowChangesThatAnotherExtensionMakesWithinAPublish(t *testing.T) {
	meddler := pubsub.Extension{Name: "meddler", Apply: func(tx *pubsub.Tx, c *pubsub.Change) error {
		if _, there := tx.Item("a"); !there || c.Kind != pubsub.Publish || len(c.Items) == 0 || c.Items[0].ID != "b" {
			return nil
		}
		return tx.Change(&pubsub.Change{Kind: pubsub.Retract, Origin: "meddler", Items: []pubsub.Item{{ID: "a"}}})
	}}
	for _, order := range [][]pubsub.Option{{gap.Extension(), meddler}, {meddler, gap.Extension()}} {
		for _, most := range []int64{2, 5} {
			inBubble(t, func(t *testing.T, r *rig) {
				r.Restart(order...)
				r.count(0, 0)
				r.configure(wire.IntField("pubsub#max_items", most))
				rd := r.read(r.Client(bob))
				for _, publish := range []func(){
					func() { r.send(update("b=1")) },
					func() {
						_, err := r.owner.Publish(t.Context(), client.Item{ID: "b", Payload: update("b=2").Fields[0].Payload})
						require.NoError(t, err)
					},
				} {
					r.send(update("n=1 a=1"))
					publish()
					rd.after(time.Second)
					require.Equal(t, stored(t, r.owner), rd.current())
				}
			})
		}
	}
}

func TestEvictionsRightAfterAResetCauseNoSecond(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.send(update("a=1 b=2"))
		r.configure(rules(gap.FieldDeny, "gold example.net"))
		rd := r.read(r.Client(bob))
		require.Len(t, rd.after(time.Second), 1)

		r.configure(wire.IntField("pubsub#max_items", 1))
		events := rd.after(time.Second)
		require.Len(t, events, 1)
		assert.NotContains(t, events[0], "RESET")
		assert.Equal(t, stored(t, r.owner), rd.current())
	})
}

func TestMoreEvictionsThanTombstonesResetNobody(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.Restart(gap.Extension(), pubsub.WithLimits(pubsub.Limits{Tombstones: 1}))
		r.send(update("a=1 b=2 c=3 d=4"))
		r.configure(rules(gap.FieldDeny, "gold example.net"), wire.IntField("pubsub#max_items", 4))
		rd := r.read(r.Client(bob))
		require.Len(t, rd.after(time.Second), 1)

		r.send(update("e=5 b=6 f=7 g=8"))
		events := rd.after(time.Second)
		assert.Len(t, events, 4, "the update and three evictions")
		assert.NotContains(t, strings.Join(events, ";"), "RESET")
		assert.Equal(t, stored(t, r.owner), rd.current())
	})
}

func TestAPublishOfNoItemsResetsNobody(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		rd := r.read(r.Client(bob))
		require.NoError(t, r.Service().Update(t.Context(), pubsub.NodeKey{Service: r.Address, Node: topic}, func(tx *pubsub.Tx) error {
			return tx.Change(&pubsub.Change{Kind: pubsub.Publish})
		}))
		r.count(1, 1)
		assert.Equal(t, []string{"START image n=0", "update n=1"}, rd.after(time.Second))
	})
}

func TestANodeThatGaveUpItsItemsWithTheExtensionOffIsNoTopic(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		start := r.send(update("n=0"))
		r.Restart(pubsub.Extension{Name: "none"})
		r.configure(wire.BoolField("pubsub#persist_items", false))
		r.Restart(gap.Extension())
		wired := r.raw(bob)
		require.ErrorContains(t, wired.subscribe(topic), "keeps no items")

		r.configure(wire.BoolField("pubsub#persist_items", true))
		require.ErrorIs(t, wired.resume(start), wire.ItemNotFound)
		r.count(1, 1)
		assert.Equal(t, "n=1", r.snapshot(bob))
	})
}
