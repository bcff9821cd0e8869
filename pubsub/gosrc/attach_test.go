package gosrc_test

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gosrc.io/xmpp"
	"gosrc.io/xmpp/stanza"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// bot is an attached client that has not connected yet.
type bot struct {
	*client.Client
	xc       *xmpp.Client
	router   *xmpp.Router
	listener net.Listener
	lost     chan error
}

func newBot(t *testing.T) *bot {
	t.Parallel()
	b := &bot{router: xmpp.NewRouter(), listener: listen(t), lost: make(chan error, 8)}
	var err error
	b.xc, err = xmpp.NewClient(&xmpp.Config{
		TransportConfiguration: xmpp.TransportConfiguration{
			Address: b.listener.Addr().String(), TLSConfig: &tls.Config{InsecureSkipVerify: true},
		},
		Jid: "bot@example.test", Credential: xmpp.Password("p"), Insecure: true,
	}, b.router, nil)
	require.NoError(t, err)
	testenv.OnLoss(b.xc, func(err error) { b.lost <- err })
	b.Client, err = gosrc.Attach(b.xc)
	require.NoError(t, err)
	t.Cleanup(func() {
		b.Close()
		_ = b.xc.Disconnect()
	})
	return b
}

func (b *bot) connect(t *testing.T, then string) *script {
	connected := background(b.xc.Connect)
	server := accept(t, b.listener)
	server.admitClient(then)
	require.NoError(t, receive(t, connected))
	return server
}

// exchange makes a request, to which the server answers with the replies, each
// with the request's id in place of %s.
func (b *bot) exchange(t *testing.T, server *script, replies ...string) (reply wire.Stanza, err error) {
	done := background(func() (err error) {
		reply, err = b.Do(patient(t), wire.Stanza{Type: wire.TypeGet, To: domain, Payload: []wire.Content{wire.MustParse(mangled[1])}})
		return err
	})
	request := server.stanza()
	requireSame(t, mangled[1], request.First())
	for _, text := range replies {
		server.say(fmt.Sprintf(text, request.ID))
	}
	err = receive(t, done)
	return reply, err
}

const emptyResult = "<iq type='result' id='%s' from='pubsub.example.test'/>"

func TestAttachedClientGetsStanzasUnaltered(t *testing.T) {
	b := newBot(t)
	messages := b.Listen(client.Filter{From: domain})
	server := b.connect(t, "")
	for _, child := range mangled {
		reply, err := b.exchange(t, server,
			"<iq type='result' id='%s' from='mallory@example.test'/>",
			"<iq type='result' id='%s' from='PubSub.Example.TEST'>"+child+"</iq>")
		require.NoError(t, err)
		requireSame(t, child, reply.First())

		server.say("<message from='pubsub.example.test'>" + child + "</message>")
		message, err := messages.Next(patient(t))
		require.NoError(t, err)
		requireSame(t, child, message.First())
	}

	_, err := b.exchange(t, server, "<iq type='error' id='%s' from='pubsub.example.test'><error type='modify'>"+
		"<conflict xmlns='"+wire.NSStanzas+"'/><why xmlns='urn:test' n='7'/></error></iq>")
	var refusal *wire.Error
	require.ErrorAs(t, err, &refusal)
	assert.Equal(t, wire.Conflict, refusal.Condition)
	assert.Equal(t, "7", refusal.Child("urn:test", "why").Attr("n"))
}

func TestAttachedClientKeepsTheOrderFromTheFirstByte(t *testing.T) {
	b := newBot(t)
	messages := b.Listen(client.Filter{From: domain})
	var burst strings.Builder
	for i := range 500 {
		fmt.Fprintf(&burst, "<message from='pubsub.example.test' id='%d'/>", i)
	}
	b.connect(t, burst.String())
	for i := range 500 {
		message, err := messages.Next(patient(t))
		require.NoError(t, err)
		require.Equal(t, strconv.Itoa(i), message.ID)
	}
}

func TestUnparsableStanzasDoNotEndTheBotsConnection(t *testing.T) {
	b := newBot(t)
	server := b.connect(t, "")
	server.say("<presence from='a@b'><priority>x</priority></presence>")
	server.say("<message from='a@b' id='m'>" + mangled[8] + "</message>")
	server.say("<unknown xmlns='urn:test'/>")
	deep := "<a xmlns='urn:test'>" + strings.Repeat("<a>", 20000) + strings.Repeat("</a>", 20001)
	for i, child := range []string{mangled[6], mangled[7], deep} {
		server.say(fmt.Sprintf("<iq type='set' id='%d' from='a@b'>%s</iq>", i, child))
		refusal := server.stanza()
		assert.Equal(t, strconv.Itoa(i), refusal.ID)
		assert.Equal(t, wire.Modify, refusal.Err().Type)
	}
	_, err := b.exchange(t, server, emptyResult)
	require.NoError(t, err)
	assert.Empty(t, b.lost)
}

func TestTheBotsOwnRoutesKeepWorking(t *testing.T) {
	b := newBot(t)
	routed := make(chan stanza.Packet, 8)
	b.router.NewRoute().HandlerFunc(func(_ xmpp.Sender, p stanza.Packet) { routed <- p })
	hooked := false
	b.xc.PostConnectHook = func() error { hooked = true; return nil }
	pushes := b.Listen(client.Filter{From: domain, Pushes: "urn:feed"})
	server := b.connect(t, "")
	assert.True(t, hooked)

	server.say("<iq type='set' id='ours' from='pubsub.example.test'><q xmlns='urn:feed'/></iq>")
	push, err := pushes.Next(patient(t))
	require.NoError(t, err)
	assert.Equal(t, "ours", push.ID)
	assert.Equal(t, "<iq type='result' id='ours' to='pubsub.example.test'/>", server.stanza().String())

	server.say("<iq type='get' id='theirs' from='a@b'><query xmlns='" + wire.NSDiscoInfo + "'/></iq>")
	assert.IsType(t, &stanza.DiscoInfo{}, receive(t, routed).(*stanza.IQ).Payload)
	server.say("<message from='a@b'><body>hello &amp; welcome</body></message>")
	assert.Equal(t, "hello & welcome", receive(t, routed).(stanza.Message).Body)
	server.say("<presence from='a@b'><priority>3</priority></presence>")
	assert.EqualValues(t, 3, receive(t, routed).(stanza.Presence).Priority)
	assert.Empty(t, routed)
}

func TestEveryLossIsReportedAndEveryReturnSurfaced(t *testing.T) {
	b := newBot(t)
	ping := wire.Stanza{Kind: wire.Message, To: domain}
	require.ErrorIs(t, b.Send(t.Context(), ping), client.ErrDisconnected)
	assert.False(t, b.Connected())
	messages := b.Listen(client.Filter{})
	server := b.connect(t, "")
	require.Error(t, b.xc.Connect())

	for _, last := range []string{"", "</stream:stream>", streamError("system-shutdown")} {
		assert.True(t, b.Connected())
		server.say(last)
		server.Close()
		require.Error(t, receive(t, b.lost))
		assert.False(t, b.Connected())
		require.ErrorIs(t, b.Send(t.Context(), ping), client.ErrDisconnected)

		server = b.connect(t, "")
		_, err := messages.Next(patient(t))
		require.ErrorIs(t, err, client.ErrReconnected)
		_, err = b.exchange(t, server, emptyResult)
		require.NoError(t, err)
	}
	require.NoError(t, b.xc.Disconnect())
	assert.Empty(t, b.lost, "a wanted end is no loss")
}

func TestEachConnectionNegotiatesTLS(t *testing.T) {
	b := newBot(t)
	certified := httptest.NewTLSServer(nil) // for its certificate
	certified.Close()
	for range 2 {
		connected := background(b.xc.Connect)
		plain := accept(t, b.listener)
		plain.open(wire.NSClient, "<stream:features><starttls xmlns='urn:ietf:params:xml:ns:xmpp-tls'/></stream:features>")
		require.Equal(t, "starttls", plain.element().Name)
		plain.say("<proceed xmlns='urn:ietf:params:xml:ns:xmpp-tls'/>")
		newScript(t, tls.Server(plain.Conn, &tls.Config{Certificates: certified.TLS.Certificates})).admitClient("")
		require.NoError(t, receive(t, connected))
		plain.Close()
		require.Error(t, receive(t, b.lost))
	}
}

func TestAttachComesOnceAndFirst(t *testing.T) {
	_, err := gosrc.Attach(newBot(t).xc)
	require.ErrorContains(t, err, "already")
	_, err = gosrc.Attach(&xmpp.Client{Session: new(xmpp.Session)})
	require.ErrorContains(t, err, "before Connect")
}

func TestARefusedLoginFailsOnceAndCanBeRepeated(t *testing.T) {
	b := newBot(t)
	connected := background(b.xc.Connect)
	server := accept(t, b.listener)
	server.open(wire.NSClient, saslFeatures)
	server.element()
	server.say("<failure xmlns='urn:ietf:params:xml:ns:xmpp-sasl'><not-authorized/></failure></stream:stream>")
	require.ErrorContains(t, receive(t, connected), "auth failure")
	_, err := b.exchange(t, b.connect(t, ""), emptyResult)
	require.NoError(t, err)
	assert.Empty(t, b.lost)
}

func TestStreamManagementCountsClaimedStanzas(t *testing.T) {
	b := newBot(t)
	server := b.connect(t, "<presence/>")
	_, err := b.exchange(t, server, emptyResult)
	require.NoError(t, err)
	server.say("<r xmlns='urn:xmpp:sm:3'/>")
	assert.Equal(t, "2", server.element().Attr("h"))
}
