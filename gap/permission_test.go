package gap_test

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func (r *rig) traits() (traits pubsub.Traits) {
	require.NoError(r.t, r.Service().View(r.t.Context(), pubsub.NodeKey{Service: r.Address, Node: topic}, func(tx *pubsub.Tx) error {
		traits = tx.Traits()
		return nil
	}))
	return traits
}

func TestNewRulesApplyAtOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		start := r.send(update("open=1"), sealed("gold", update("depth=1")))
		rd, wired := r.read(r.Client(bob)), r.raw(bob+"2")
		require.NoError(t, wired.subscribe(topic))
		r.send(sealed("gold", update("depth=2")))
		assert.Equal(t, []string{"START image open=1 depth=1", "update depth=2"}, rd.after(0))
		assert.Len(t, wired.lines(), 2)
		assert.False(t, r.traits().Filtered)

		r.configure(rules(gap.FieldGrant, "gold example.org"), rules(gap.FieldDeny, "gold bob@example.org"))
		r.send(sealed("gold", update("depth=3")))
		assert.Equal(t, []string{"RESET image open=1"}, rd.after(0))
		for _, err := range []error{wired.repair(0, 0), wired.repair(1, 1), wired.resume(start)} {
			require.ErrorIs(t, err, wire.ItemNotFound)
		}
		assert.Equal(t, []string{"2 image open=1"}, wired.lines())
		assert.Equal(t, "open=1", r.snapshot(bob))
		assert.Equal(t, "depth=3 open=1", r.snapshot(carol))
		assert.True(t, r.traits().Filtered)

		r.configure(rules(gap.FieldDeny))
		assert.Equal(t, []string{"RESET image open=1 depth=3"}, rd.after(0))
	})
}

func TestAFieldThatTakesAHiddenTokenIsRetracted(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.send(update("a=1 b=1"))
		r.configure(rules(gap.FieldDeny, "gold bob@example.org"))
		denied, granted := r.read(r.Client(bob)), r.read(r.Client(carol))
		r.send(sealed("gold", update("a=2")), sealed("gold", pub(gap.TypeImage, "c=1")), sealed("gold", pub(gap.TypeImage, "c=2")))
		assert.Equal(t, []string{"update -a", "image"}, denied.after(0)[1:])
		assert.Equal(t, []string{"update a=2", "image c=1", "image c=2"}, granted.after(0)[1:])
	})
}

func TestBadSettingsAreRefused(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		for want, field := range map[string]wire.Field{
			"needs a rule":        rules(gap.FieldGrant),
			"not a token and":     rules(gap.FieldDeny, "gold"),
			"must keep its items": wire.BoolField("pubsub#persist_items", false),
			"from 0 to 50":        wire.IntField(gap.FieldJournal, 51),
		} {
			require.ErrorContains(t, r.owner.Configure(t.Context(), field), want)
		}
		for want, p := range map[string]gap.Publish{
			"one word":    sealed("two words", update("a=1")),
			"given twice": update("a=1 a=2"),
			"reserved":    {Topic: gap.HeartbeatTopic},
		} {
			_, err := gap.Send(t.Context(), r.owner, p)
			require.ErrorContains(t, err, want)
		}
		assert.Equal(t, "n=0", r.snapshot(bob))
	}, gap.WithLimits(gap.Limits{Journal: 50}))
}

func TestAPluggedInScheme(t *testing.T) {
	var paid atomic.Bool
	paid.Store(true)
	scheme := gap.Scheme{Name: "urn:example:billing", Unsteady: true, Allows: func(*pubsub.Tx, wire.JID, string) bool { return paid.Load() }}
	inBubble(t, func(t *testing.T, r *rig) {
		start := r.send(sealed("gold", update("a=1")))
		wired := r.raw(bob)
		require.NoError(t, wired.subscribe(topic))
		r.send(sealed("gold", update("a=2")))
		assert.Equal(t, []string{"0 image a=1", "1 update a=2"}, wired.lines())

		paid.Store(false)
		r.send(sealed("gold", update("a=3")), update("b=1"))
		assert.Equal(t, []string{"2 update b=1"}, wired.lines())
		require.ErrorIs(t, wired.repair(0, 0), wire.ItemNotFound)
		require.ErrorIs(t, wired.repair(1, 1), wire.ItemNotFound)
		require.NoError(t, wired.resume(start))
		assert.Equal(t, []string{"3 update b=1"}, wired.lines())

		info, err := gap.QueryInfo(t.Context(), wired.client, r.Address)
		require.NoError(t, err)
		assert.Equal(t, gap.Info{Heartbeat: 5 * time.Second, LinkBits: 32, SourceBits: 63, Repair: true, Scheme: scheme.Name, Rebuild: true}, info)
		assert.Equal(t, pubsub.Traits{Filtered: true, Unsteady: true}, r.traits())
		assert.Error(t, r.owner.Configure(t.Context(), rules(gap.FieldDeny, "* *")), "it would have no effect")
	}, gap.WithScheme(scheme))
}

func TestARebuildCanBeRefused(t *testing.T) {
	imagesOnly := func(_ *pubsub.Tx, who wire.JID, kind gap.Rebuild) bool {
		return kind == gap.RebuildImage && who.Local() == "bob"
	}
	inBubble(t, func(t *testing.T, r *rig) {
		start := r.send(update("n=0"))
		wired := r.raw(carol)
		require.ErrorIs(t, wired.resume(start), wire.NotAllowed)
		require.ErrorIs(t, wired.subscribe(topic), wire.NotAllowed)
		_, err := gap.Snapshot(t.Context(), r.owner)
		require.ErrorIs(t, err, wire.NotAllowed)

		s := r.subscriber(r.Client(bob))
		read(t, s).stop()
		r.count(1, 2)
		assert.Equal(t, []string{"RESET image n=2"}, read(t, s).after(0), "the subscriber steps down")
	}, gap.WithRebuildCheck(imagesOnly))
}

func TestAFieldThatIsHiddenBetweenThePartsOfAnImageLeavesIt(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.send(update("a=1"))
		r.configure(rules(gap.FieldDeny, "gold bob@example.org"))
		r.large(14)
		rd := r.read(r.Client(bob))
		require.Empty(t, rd.after(time.Second), "the second part waits for the rate")
		r.send(sealed("gold", update("a=2")))
		require.Len(t, rd.after(time.Minute), 1)
		assert.Len(t, strings.Fields(rd.current()), 14)
	}, gap.WithLimits(gap.Limits{RepairRate: 100}))
}
