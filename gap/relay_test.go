package gap_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// relay feeds the rig's topic from another's.
func (r *rig) relay(upstream *rig, config pubsub.Values) (stop func()) {
	relay := gap.Relay{
		Upstream: *upstream.subscriber(upstream.Client(fmt.Sprintf("relay@example.org/%p", new(int)))),
		Service:  r.Service(), Address: r.Address, Owner: r.owner.Client().Self(), Config: config,
	}
	stop = background(r.t, func(ctx context.Context) { assert.ErrorIs(r.t, relay.Run(ctx), context.Canceled) })
	synctest.Wait()
	return stop
}

func TestARelayKeepsTypesTokensAndPublishers(t *testing.T) {
	inBubble(t, func(t *testing.T, origin *rig) {
		origin.send(update("a=1"), sealed("gold", update("b=1")))
		local := newRig(t, nil)
		local.relay(origin, pubsub.Values{gap.FieldDeny: {"gold carol@example.org"}})
		denied, wired := local.read(local.Client(carol)), local.raw(bob)
		require.NoError(t, wired.subscribe(topic))
		assert.Equal(t, []string{"0 image a=1 b=1"}, wired.lines())

		origin.send(sealed("gold", pub(gap.TypeCorrection, "b=2")))
		q, err := gap.DecodeQuery(wired.stanzas()[0].First())
		require.NoError(t, err)
		p := q.Publishes[0]
		assert.Equal(t, []string{"correction b=2", "gold", "alice@example.org"}, []string{describe(p), p.Token, p.Publisher.String()})
		assert.Equal(t, []string{"START image a=1"}, denied.after(0))
	})
}

func TestARelayGoesOnWhereItStoppedOrPassesTheResetOn(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		origin, local := newRig(t, nil), newRig(t, store)
		origin.count(0, 0)
		origin.configure(wire.IntField(gap.FieldJournal, 5))
		stop := local.relay(origin, nil)
		rd := local.read(local.Client(bob))
		rd.after(0)

		stop()
		origin.count(1, 5)
		stop, second := local.relay(origin, nil), local.relay(origin, nil)
		origin.count(6, 7)
		assert.Equal(t, counted(1, 7), rd.after(0), "two relays over one store repeat nothing")

		stop()
		second()
		origin.count(8, 20)
		local.relay(origin, nil)
		assert.Equal(t, []string{"RESET image n=20"}, rd.after(time.Second))
	})
}

func TestARelayCarriesAnImageLargerThanAPublish(t *testing.T) {
	inBubble(t, func(t *testing.T, origin *rig) {
		origin.large(20)
		origin.configure(wire.IntField("pubsub#max_items", 5000))
		for range 3 {
			origin.send(pub(gap.TypeNone, strings.Repeat("tick=1 ", 800)))
		}
		local := newRig(t, nil)
		local.relay(origin, nil)
		assert.Equal(t, stored(t, origin.owner), local.snapshot(bob))
	})
}

func TestARelayCarriesWhateverUpstreamAccepts(t *testing.T) {
	inBubble(t, func(t *testing.T, origin *rig) {
		origin.count(0, 0)
		same := newRig(t, nil)
		h := pubsubtest.New(t, nil, gap.Extension(), pubsub.WithLimits(pubsub.Limits{ItemsPerRequest: 600}))
		smaller := &rig{h, t, h.Client("alice@example.org/desk").Node(h.Address, topic)}
		same.relay(origin, nil)
		smaller.relay(origin, nil)
		rd := same.read(same.Client(bob))

		origin.send(pub(gap.TypeNone, strings.Repeat("tick="+strings.Repeat("x", 220)+" ", 1000)))
		assert.Len(t, rd.after(time.Second), 2, "under the same limits a publish stays whole")
		want := stored(t, origin.owner)
		assert.True(t, want == same.snapshot(bob) && want == smaller.snapshot(bob))
	})
}
