package demo_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/examples/internal/demo"
	"github.com/pubsubx/pubsubx/pubsub/client"
)

func TestBotGoesOfflineAndComesBack(t *testing.T) {
	ctx := t.Context()
	w, err := demo.Start(ctx)
	require.NoError(t, err)
	defer func() { assert.NoError(t, w.Close()) }()
	bot, err := w.Login("bot/one")
	require.NoError(t, err)
	assert.Equal(t, "bot@localhost/one", bot.Self().String())
	node := bot.Node(w.Service, "news")
	events := node.Events()

	require.NoError(t, bot.XMPP.Disconnect())
	require.ErrorIs(t, node.Create(ctx), client.ErrDisconnected)
	require.NoError(t, bot.XMPP.Connect())
	_, err = events.Next(ctx)
	require.ErrorIs(t, err, client.ErrReconnected)
	require.NoError(t, node.Create(ctx))
	require.NoError(t, bot.XMPP.Disconnect(), "Close copes with a bot that is offline")
}
