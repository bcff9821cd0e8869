package daemon

import (
	"context"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/store/memory"
)

func TestALongRequestIsLoggedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := memory.New()
		h := pubsubtest.New(t, db)
		var log strings.Builder
		watch := stallWatch{service: h.Service(), store: db, traffic: new(traffic), log: slog.New(slog.NewTextHandler(&log, nil)), stalls: newMetrics().stalls}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		go func() {
			assert.NoError(t, h.Service().Update(ctx, pubsub.NodeKey{Service: h.Address, Node: "n"}, func(*pubsub.Tx) error {
				time.Sleep(10 * time.Second)
				return nil
			}))
		}()
		watch.run(ctx)
		lines := strings.Split(strings.TrimSpace(log.String()), "\n")
		require.Len(t, lines, 2)
		assert.Contains(t, lines[0], "cause=request waiting=1 op=update node=n")
		assert.Contains(t, lines[1], "the stall is over")
	})
}
