package mellium_test

import (
	"context"
	"encoding/xml"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"mellium.im/sasl"
	"mellium.im/xmlstream"
	"mellium.im/xmpp"
	"mellium.im/xmpp/jid"
	"mellium.im/xmpp/mux"
	"mellium.im/xmpp/ping"
	"mellium.im/xmpp/stanza"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/mellium"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// login attaches c to a new session, and returns a function that ends it.
func login(t *testing.T, server *testenv.Prosody, c *mellium.Client, next xmpp.Handler) (hangUp func()) {
	conn, err := net.Dial("tcp", server.ClientAddr)
	require.NoError(t, err)
	self := jid.MustParse(server.Account(t, "bot"))
	// Loopback counts as secure, or the library would not authenticate.
	session, err := xmpp.NewSession(t.Context(), self.Domain(), self, conn, xmpp.Secure,
		xmpp.NewNegotiator(func(*xmpp.Session, *xmpp.StreamConfig) xmpp.StreamConfig {
			return xmpp.StreamConfig{Features: []xmpp.StreamFeature{xmpp.SASL("", testenv.ProsodyPassword, sasl.Plain), xmpp.BindResource()}}
		}))
	require.NoError(t, err)
	handler, err := c.Attach(session, next)
	require.NoError(t, err)
	served := make(chan struct{})
	go func() {
		defer close(served)
		_ = session.Serve(handler) // ends with the socket
	}()
	hangUp = func() {
		conn.Close()
		<-served
	}
	t.Cleanup(hangUp)
	return hangUp
}

func TestThroughProsody(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	server := testenv.StartProsody(t, testenv.ProsodyConfig{PubSub: true, Admins: []string{"bot@" + testenv.ProsodyHost}})
	c := mellium.NewClient()
	defer c.Close()
	node := c.Node(wire.MustParseJID(testenv.ProsodyPubSub), "notes")
	require.ErrorIs(t, node.Create(ctx), client.ErrDisconnected)

	bodies := make(chan string, 8)
	hangUp := login(t, server, c, mux.New(stanza.NSClient, ping.Handle(),
		mux.MessageFunc(stanza.ChatMessage, xml.Name{Local: "body"}, func(_ stanza.Message, r xmlstream.TokenReadEncoder) error {
			var message struct {
				Body string `xml:"body"`
			}
			err := xml.NewTokenDecoder(r).Decode(&message)
			bodies <- message.Body
			return err
		})))
	other := server.Login(t, "other")
	request := func(typ, space, name string) error {
		_, err := other.Do(ctx, wire.Stanza{Type: typ, To: c.Self(), Payload: []wire.Content{wire.New(space, name)}})
		return err
	}

	t.Run("requests and events are lossless", func(t *testing.T) {
		require.NoError(t, node.Create(ctx))
		events := node.Events()
		defer events.Close()
		_, err := node.Subscribe(ctx)
		require.NoError(t, err)
		payload := wire.MustParse("<t:p xmlns:t='urn:test' t:a='1' xml:lang='fi'>one <b xmlns='urn:b'>&lt;two</b> three 🙂</t:p>")
		_, err = node.Publish(ctx, client.Item{ID: "a", Payload: payload})
		require.NoError(t, err)
		event, err := events.Next(ctx)
		require.NoError(t, err)
		assert.True(t, wire.Equal(payload, event.Items[0].Payload), "got %s", event.Items[0].Payload)

		_, err = node.Publish(ctx, client.Item{Payload: payload}, wire.TextField("pubsub#access_model", "whitelist"))
		var refusal *wire.Error
		require.ErrorAs(t, err, &refusal)
		assert.NotNil(t, refusal.Child(wire.NSErrors, "precondition-not-met"))
	})

	t.Run("pushes are answered and the bot's handlers keep working", func(t *testing.T) {
		pushes := c.Listen(client.Filter{From: other.Self(), Pushes: "urn:feed"})
		require.NoError(t, request(wire.TypeSet, "urn:feed", "tick"))
		push, err := pushes.Next(ctx)
		require.NoError(t, err)
		assert.Equal(t, "tick", push.First().Name)
		pushes.Close()
		require.ErrorIs(t, request(wire.TypeSet, "urn:feed", "tick"), wire.ServiceUnavailable)

		require.NoError(t, other.Send(ctx, wire.Stanza{
			Kind: wire.Message, Type: "chat", To: c.Self(),
			Payload: []wire.Content{wire.New(wire.NSClient, "body").Add(wire.Text("hello"))},
		}))
		require.NoError(t, request(wire.TypeGet, ping.NS, "ping"))
		require.Len(t, bodies, 1)
		assert.Equal(t, "hello", <-bodies)
	})

	t.Run("a new session is a reconnect", func(t *testing.T) {
		events := node.Events()
		defer events.Close()
		assert.True(t, c.Connected())
		hangUp()
		assert.False(t, c.Connected())
		require.ErrorIs(t, node.Purge(ctx), client.ErrDisconnected)
		login(t, server, c, nil)
		_, err := node.Item(ctx, "a")
		require.NoError(t, err)
		_, err = events.Next(ctx)
		require.ErrorIs(t, err, client.ErrReconnected)
		assert.True(t, c.Connected())
	})
}
