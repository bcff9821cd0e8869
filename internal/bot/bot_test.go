package bot_test

import (
	"context"
	"errors"
	"fmt"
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

func TestRequire(t *testing.T) {
	h := pubsubtest.New(t, nil)
	node := h.Client("bot@example.org/x").Node(h.Address, "n")
	require.NoError(t, bot.Require(t.Context(), node, wire.NSPubSub+"#publish"))
	err := bot.Require(t.Context(), node, "urn:example:absent")
	require.ErrorIs(t, err, errors.ErrUnsupported)
	require.ErrorContains(t, err, "the service pubsub.example.org lacks the feature urn:example:absent")
	require.ErrorContains(t, bot.Missing(wire.JID{}, "f"), "the account lacks")

	h.Stop()
	err = bot.Require(t.Context(), h.Client("late@example.org/x").Node(h.Address, "n"), "urn:example:absent")
	require.ErrorIs(t, err, wire.RemoteServerTimeout, "an outage says nothing of features")
}

func TestKindsOfFailure(t *testing.T) {
	type kind struct{ answered, refused, hopeless bool }
	outage, refusal := kind{answered: true}, kind{answered: true, refused: true}
	for err, want := range map[error]kind{
		wire.NewError(wire.Auth, wire.Forbidden, ""):                  refusal,
		wire.NewError(wire.Cancel, wire.ItemNotFound, ""):             refusal,
		wire.NewError(wire.Wait, wire.ResourceConstraint, ""):         outage,
		wire.NewError(wire.Cancel, wire.ServiceUnavailable, ""):       outage,
		wire.NewError(wire.Cancel, wire.RemoteServerNotFound, ""):     outage,
		wire.NewError(wire.Cancel, wire.RemoteServerTimeout, ""):      outage,
		wire.NewError(wire.Cancel, wire.RecipientUnavailable, ""):     outage,
		wire.NewError(wire.Cancel, wire.InternalServerError, ""):      outage,
		bot.BadReply(wire.NewError(wire.Modify, wire.BadRequest, "")): {},
		context.DeadlineExceeded:                                      {},
		client.ErrClosed:                                              {hopeless: true},
		bot.Missing(wire.JID{}, "f"):                                  {hopeless: true},
	} {
		err = fmt.Errorf("asking: %w", err)
		assert.Equal(t, want, kind{bot.Answered(err), bot.Refused(err), bot.Hopeless(err)}, err.Error())
	}
}

func TestBadReply(t *testing.T) {
	require.NoError(t, bot.BadReply(nil))
	err := bot.BadReply(errors.New("no id"))
	require.ErrorIs(t, err, client.ErrBadReply)
	require.ErrorContains(t, err, "no id")
}

func TestPause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		assert.True(t, bot.Pause(ctx, 2*time.Second))
		assert.False(t, bot.Pause(ctx, 2*time.Second))
		assert.Equal(t, 3*time.Second, time.Since(began))
	})
}
