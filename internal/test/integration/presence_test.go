package integration

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gosrc.io/xmpp"
	"gosrc.io/xmpp/stanza"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestARosterEntryTellsOfLoginsThroughProsody(t *testing.T) {
	ctx, s := startStack(t)
	followLogins(ctx, t, s.pubsubd, func(name string, router *xmpp.Router) *testenv.Bot { return s.prosody.Bot(t, name, router) })
}

func TestARosterEntryTellsOfLoginsThroughEjabberd(t *testing.T) {
	t.Parallel()
	ejabberd := testenv.StartEjabberd(t, testenv.EjabberdConfig{Users: []string{"writer", "reader"}})
	pubsubd := testenv.RunPubsubd(t, []string{"PUBSUBD_SECRET=" + testenv.EjabberdSecret},
		"-server", ejabberd.ComponentAddr, "-domain", testenv.EjabberdComponent)
	pubsubd.WaitLog(t, testenv.PubsubdConnected, 1)
	followLogins(testContext(t), t, pubsubd, func(name string, router *xmpp.Router) *testenv.Bot {
		return testenv.ConnectBot(t, ejabberd.ClientAddr, name+"@"+testenv.EjabberdHost, testenv.EjabberdPassword, router)
	})
}

// followLogins has a reader add the service to its roster, and never direct presence to it.
func followLogins(ctx context.Context, t *testing.T, pubsubd *testenv.Pubsubd, login func(name string, router *xmpp.Router) *testenv.Bot) {
	news := login("writer", xmpp.NewRouter()).Node(serviceJID, "news")
	require.NoError(t, news.Create(ctx, wire.BoolField("pubsub#presence_based_delivery", true)))
	router, asked := xmpp.NewRouter(), make(chan struct{}, 1)
	router.NewRoute().Packet("presence").StanzaType("subscribe").HandlerFunc(func(xmpp.Sender, stanza.Packet) { asked <- struct{}{} })
	reader := login("reader", router)
	heard := reader.Listen(client.Filter{From: serviceJID})
	await := func(matches func(wire.Stanza) bool) {
		t.Helper()
		for {
			st, err := heard.Next(ctx)
			require.NoError(t, err)
			if matches(st) {
				return
			}
		}
	}
	item := func(id string) func(wire.Stanza) bool {
		return func(st wire.Stanza) bool {
			event, _ := client.DecodeEvent(st)
			return len(event.Items) == 1 && event.Items[0].ID == id
		}
	}
	publish := func(id string) {
		t.Helper()
		_, err := news.Publish(ctx, noteItem(id, ""))
		require.NoError(t, err)
	}
	_, err := reader.Node(serviceJID, "news").Do(ctx, wire.TypeSet, wire.New(wire.NSPubSub, "subscribe", "node", "news", "jid", reader.Self().Bare().String()))
	require.NoError(t, err)
	publish("first")

	require.NoError(t, reader.Send(ctx, wire.Stanza{Kind: wire.Presence, Type: "subscribe", To: serviceJID}))
	select {
	case <-asked:
	case <-ctx.Done():
		t.Fatal("the service did not ask in return")
	}
	require.NoError(t, reader.Send(ctx, wire.Stanza{Kind: wire.Presence, Type: "subscribed", To: serviceJID}))
	await(item("first"))

	require.NoError(t, reader.Send(ctx, wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable}))
	_, err = reader.Node(serviceJID, "news").Info(ctx) // behind the presence
	require.NoError(t, err)
	publish("second")
	require.NoError(t, reader.Send(ctx, wire.Stanza{Kind: wire.Presence}))
	await(func(st wire.Stanza) bool {
		return item("second")(st) && assert.NotNil(t, st.Child(wire.NSDelay, "delay"))
	})

	pubsubd.Kill()
	pubsubd.Start(t)
	await(item("second")) // for the answer to its probe
	publish("third")
	await(item("third"))
}
