package gosrc_test

import (
	"context"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// patient returns a context that ends well before the test would time out.
func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	t.Cleanup(cancel)
	return ctx
}

func TestBotsUseProsodysOwnService(t *testing.T) {
	t.Parallel()
	ctx := patient(t)
	server := testenv.StartProsody(t, testenv.ProsodyConfig{PubSub: true, Admins: []string{"writer@" + testenv.ProsodyHost}})
	service := wire.MustParseJID(testenv.ProsodyPubSub)
	writer, reader := server.Login(t, "writer").Node(service, "log"), server.Login(t, "reader/desk").Node(service, "log")

	require.NoError(t, writer.Create(ctx, wire.IntField("pubsub#max_items", 100)))
	require.ErrorIs(t, writer.Create(ctx), wire.Conflict)
	events := reader.Events()
	defer events.Close()
	sub, err := reader.Subscribe(ctx)
	require.NoError(t, err)
	assert.Equal(t, "reader@example.test/desk", sub.JID.String())

	line := func(i int) *wire.Element {
		return wire.MustParse(fmt.Sprintf("<line xmlns='urn:test'>one <b>%d</b> three</line>", i))
	}
	for i := range 20 {
		_, err := writer.Publish(ctx, client.Item{ID: strconv.Itoa(i), Payload: line(i)})
		require.NoError(t, err)
	}
	for i := range 20 {
		event, err := events.Next(ctx)
		require.NoError(t, err)
		require.Len(t, event.Items, 1)
		assert.True(t, wire.Equal(line(i), event.Items[0].Payload), "got %s", event.Items[0].Payload)
	}
	count := 0
	for _, err := range reader.AllItems(ctx) {
		require.NoError(t, err)
		count++
	}
	assert.Equal(t, 20, count)

	pep := writer.Client().Node(wire.JID{}, "notes")
	_, err = pep.Publish(ctx, client.Item{ID: "a", Payload: line(1)})
	require.NoError(t, err)
	item, err := pep.Item(ctx, "a")
	require.NoError(t, err)
	assert.True(t, wire.Equal(line(1), item.Payload))
}

func TestStreamManagerSurvivesRestarts(t *testing.T) {
	t.Parallel()
	ctx := patient(t)
	server := testenv.StartProsody(t, testenv.ProsodyConfig{})
	xc, err := xmpp.NewClient(&xmpp.Config{
		TransportConfiguration: xmpp.TransportConfiguration{Address: server.ClientAddr},
		Jid:                    server.Account(t, "bot"), Credential: xmpp.Password(testenv.ProsodyPassword), Insecure: true,
		ConnectTimeout: 1,
	}, xmpp.NewRouter(), func(error) {})
	require.NoError(t, err)
	c, err := gosrc.Attach(xc)
	require.NoError(t, err)
	defer c.Close()
	listener := c.Listen(client.Filter{})

	online, stopped := make(chan struct{}, 8), make(chan error)
	manager := xmpp.NewStreamManager(xc, func(xmpp.Sender) { online <- struct{}{} })
	go func() { stopped <- manager.Run() }()
	receive(t, online)

	for _, stop := range []func(){func() { server.Terminate(t) }, func() { server.Kill() }} {
		old := c.Self()
		stop()
		server.Start(t)
		receive(t, online)
		_, err = listener.Next(ctx)
		require.ErrorIs(t, err, client.ErrReconnected)
		assert.NotEqual(t, old, c.Self(), "the server picks a new resource")
		_, err = c.Node(c.Self().Domain(), "").Info(ctx)
		require.NoError(t, err)
	}
	manager.Stop()
	require.NoError(t, receive(t, stopped))
}

func receive[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(30 * time.Second):
		require.FailNow(t, "nothing arrived")
		panic("unreachable")
	}
}
