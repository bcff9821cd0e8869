package gap_test

import (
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
