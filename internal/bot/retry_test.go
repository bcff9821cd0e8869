package bot_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/bot"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestRetryEndsWithTheLastCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		failing := func(errs ...error) func(context.Context) error {
			return func(context.Context) (err error) {
				err, errs = errs[0], errs[min(1, len(errs)-1):]
				return err
			}
		}
		require.NoError(t, bot.Retry(t.Context(), failing(client.ErrLost, wire.ServiceUnavailable, client.ErrReconnected, nil), nil))
		require.ErrorIs(t, bot.Retry(t.Context(), failing(client.ErrDisconnected, client.ErrTooLarge, nil), nil), client.ErrTooLarge)
		require.ErrorIs(t, bot.Retry(t.Context(), failing(client.ErrLost, nil), func(error) bool { return false }), client.ErrLost)

		began := time.Now()
		err := bot.Call(t.Context(), failing(wire.ServiceUnavailable))
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorIs(t, err, wire.ServiceUnavailable)
		assert.Equal(t, bot.CallTimeout, time.Since(began))
	})
}

func TestACallWaitsForAServiceThatItHasKnownOrBeenGivenTimeFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := pubsubtest.New(t, nil)
		link := h.Link("bot@example.org/x")
		node := link.Client().Node(h.Address, "n")
		call := func(ctx context.Context) error {
			return bot.Call(ctx, func(ctx context.Context) error { return bot.Require(ctx, node, wire.NSPubSub+"#publish") })
		}
		h.Stop()
		began := time.Now()
		require.ErrorContains(t, call(t.Context()), "never answered")
		assert.Zero(t, time.Since(began))

		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		for _, ctx := range []context.Context{ctx, t.Context()} {
			done := make(chan error)
			go func() { done <- call(ctx) }()
			time.Sleep(time.Minute)
			h.Restart()
			require.NoError(t, <-done)
			link.Disconnect()
			link.Reconnect()
			h.Stop()
			synctest.Wait()
		}
	})
}
