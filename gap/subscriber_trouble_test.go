package gap_test

import (
	"context"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestASubscriberLogsWhatItRidesOut(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		var log strings.Builder
		link := r.Link(bob)
		link.SetFaults(pubsubtest.Faults{Drop: 1})
		s := r.subscriber(link.Client())
		s.Await, s.Logger = true, slog.New(slog.NewTextHandler(&log, nil))
		rd := read(t, s)
		rd.after(time.Second)
		link.SetFaults(pubsubtest.Faults{})
		rd.after(3 * time.Second)
		r.count(0, 0)
		require.Equal(t, []string{"START image n=0"}, rd.after(5*time.Second))

		garbled := wire.New(gap.NS, "garbled")
		require.NoError(t, r.Service().Send(t.Context(), wire.Stanza{
			Kind: wire.IQ, Type: wire.TypeSet, ID: "1", From: r.Address, To: s.Client.Self(), Payload: []wire.Content{garbled},
		}))
		rd.after(0)
		rd.stop()
		assert.Regexp(t, `WARN msg="gap: cannot open a link.*deadline exceeded`, log.String())
		assert.Regexp(t, `INFO msg="gap: waiting for a topic.*item-not-found`, log.String())
		assert.Contains(t, log.String(), "ignored a malformed stanza")
	})
}

func TestASecondSubscriberAtAServiceIsRefused(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		c := r.Client(bob)
		rd, second := r.read(c), r.read(c)
		second.stop()
		require.ErrorContains(t, second.err, "already")
		local := newRig(t, nil)
		relay := gap.Relay{Upstream: *r.subscriber(c), Service: local.Service(), Address: local.Address}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorContains(t, relay.Run(ctx), "already")
		r.count(1, 1)
		assert.Equal(t, append([]string{"START image n=0"}, counted(1, 1)...), rd.after(0))

		rd.stop()
		assert.Equal(t, []string{"START image n=1"}, r.read(c).after(0), "the place is free again")
	})
}

func TestTheZeroServiceIsReservedAsTheOwnAccount(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		link := r.Link(bob)
		link.SetFaults(pubsubtest.Faults{Drop: 1}) // so that each keeps trying
		c := link.Client()
		zero := read(t, &gap.Subscriber{Client: c, Topics: []string{topic}})
		own := read(t, &gap.Subscriber{Client: c, Service: c.Self().Bare(), Topics: []string{topic}})
		elsewhere := r.read(c)
		for _, rd := range []*reader{zero, own, elsewhere} {
			rd.stop()
		}
		require.ErrorIs(t, zero.err, context.Canceled)
		require.ErrorContains(t, own.err, "already")
		require.ErrorIs(t, elsewhere.err, context.Canceled)
	})
}
