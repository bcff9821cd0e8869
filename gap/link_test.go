package gap_test

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

func TestLinkRepairAcrossAWrap(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		wired := r.raw(bob)
		require.NoError(t, wired.subscribe(topic))
		r.count(1, 17)
		time.Sleep(4 * time.Second)
		want := []string{"14 update n=14", "15 update n=15", "1 update n=16", "2 update n=17"}
		assert.Equal(t, want, wired.lines()[14:])
		require.NoError(t, wired.repair(14, 2))
		assert.Equal(t, want, wired.lines())
		for _, g := range []gap.LinkGap{{From: 0, To: 1}, {From: 10, To: 11}, {From: 2, To: 3}, {From: 2, To: 1}, {From: 1, To: 99}} {
			assert.ErrorIs(t, wired.repair(g.From, g.To), wire.ItemNotFound, "%+v", g)
		}
	}, gap.WithLinkBits(4))
}

func TestPublishesAreBatched(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		wired := r.raw(bob)
		require.NoError(t, wired.subscribe(topic))
		wired.stanzas()
		r.send(slices.Repeat([]gap.Publish{update("n=1")}, 1000)...)
		assert.Len(t, wired.stanzas(), 4)
	})
}

func TestLimitsOnLinks(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.send(update("n=0"), gap.Publish{Topic: "b"}, gap.Publish{Topic: "c"})
		wired := r.raw(bob)
		require.NoError(t, wired.subscribe(topic, "b"))
		require.NoError(t, wired.subscribe("b"))
		require.ErrorContains(t, wired.subscribe("c"), "topics per link is limited to 2")
		require.NoError(t, r.raw(bob+"2").subscribe(topic))
		require.ErrorContains(t, r.raw(bob+"3").subscribe(topic), "links per entity is limited to 2")
		require.NoError(t, r.raw(carol).subscribe(topic))
		late := r.raw("dave@example.org/a")
		require.ErrorContains(t, late.subscribe(topic), "number of links is limited to 3")
		require.NoError(t, wired.ask(gap.Query{Unsubscribe: []gap.Subscription{{}}}))
		assert.NoError(t, late.subscribe(topic))
	}, gap.WithLimits(gap.Limits{Links: 3, LinksPerEntity: 2, TopicsPerLink: 2}))
}

func TestAGreedySubscriberIsPacedAndDelaysNobody(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.send(gap.Publish{Topic: "live"})
		start := r.send(update("n=0"))
		greedy := r.raw(bob)
		require.NoError(t, greedy.subscribe("live"))
		r.count(1, 500)
		rd := r.read(r.Client(carol))
		rd.after(0)

		require.NoError(t, greedy.resume(start))
		time.Sleep(time.Second)
		assert.InDelta(t, 150, len(greedy.lines()), 5, "half a second's worth at once, and then the rate")
		r.send(update("n=501"), gap.Publish{Topic: "live", Type: gap.TypeCorrection})
		assert.Equal(t, counted(501, 501), rd.after(0))
		assert.Contains(t, greedy.lines()[0], "correction", "live data goes between the repairs")

		require.NoError(t, greedy.repair(1, 100))
		err := greedy.repair(1, 1)
		require.ErrorIs(t, err, wire.ResourceConstraint)
		require.ErrorContains(t, err, "repair rate per entity and second is limited to 100")
		require.ErrorIs(t, r.raw(bob+"2").resume(start), wire.ResourceConstraint, "another resource gains nothing")
		time.Sleep(10 * time.Second)
		assert.True(t, slices.ContainsFunc(greedy.lines(), func(line string) bool { return line == "502 update n=501" }))
	}, gap.WithLimits(gap.Limits{RepairRate: 100}))
}

func TestLinkRepairIsPacedBySize(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		wired := r.raw(bob)
		require.NoError(t, wired.subscribe(topic))
		r.large(40)
		require.Len(t, wired.lines(), 41)
		require.NoError(t, wired.repair(1, 40))
		atOnce := len(wired.lines())
		assert.LessOrEqual(t, atOnce, 4, "each costs 31 of 200 a second")
		r.count(1, 1)
		assert.Equal(t, []string{"41 update n=1"}, wired.lines(), "live data does not wait")
		time.Sleep(4 * time.Second)
		assert.InDelta(t, 26, len(wired.lines()), 2)
	}, gap.WithLimits(gap.Limits{RepairRate: 200}))
}

func TestALinkThatAnswersNothingIsClosed(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		link := r.Link(bob)
		var beats atomic.Int64
		link.SetFaults(pubsubtest.Faults{Drop: 1, Only: func(st wire.Stanza) bool {
			if st.Type == wire.TypeSet && st.From == r.Address {
				return beats.Add(1) > 0
			}
			return false
		}})
		answering, silent := r.raw(carol), &raw{rig: r, client: link.Client()}
		require.NoError(t, answering.subscribe(topic))
		require.NoError(t, silent.subscribe(topic))
		time.Sleep(10 * time.Minute)
		assert.Len(t, answering.lines(), 121)
		assert.EqualValues(t, 25, beats.Load(), "the image and two minutes of heartbeats")
	})
}

// flaky is a store whose views can fail.
type flaky struct {
	pubsub.Store
	down atomic.Bool
}

func (f *flaky) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	if f.down.Load() {
		return errors.New("the store is down")
	}
	return f.Store.View(ctx, fn)
}

func TestALinkIsSilentWhileTheStoreIsDownAndThenGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &flaky{Store: memory.New()}
		r := newRig(t, store)
		r.count(0, 0)
		wired := r.raw(bob)
		require.NoError(t, wired.subscribe(topic))
		wired.lines()
		store.down.Store(true)
		r.count(1, 2)
		time.Sleep(time.Minute)
		assert.Empty(t, wired.lines(), "a heartbeat would say that nothing is missing")
		store.down.Store(false)
		time.Sleep(time.Second)
		assert.Equal(t, []string{"1 update n=1", "2 update n=2"}, wired.lines())
	})
}

func TestAHookThatPanicsForOneLinkDoesNotStopTheOthers(t *testing.T) {
	scheme := gap.Scheme{Allows: func(_ *pubsub.Tx, viewer wire.JID, _ string) bool {
		if viewer.Local() == "bob" {
			panic("no such customer")
		}
		return true
	}}
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		broken, sound := r.read(r.Client(bob)), r.read(r.Client(carol))
		r.send(sealed("gold", update("n=1")))
		assert.Equal(t, counted(1, 1), sound.after(time.Second)[1:])
		assert.Len(t, broken.after(0), 1)
	}, gap.WithScheme(scheme))
}
