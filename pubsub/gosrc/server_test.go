package gosrc_test

import (
	"crypto/sha1"
	"fmt"
	"io"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	secret       = "s3cret"
	saslFeatures = "<stream:features><mechanisms xmlns='urn:ietf:params:xml:ns:xmpp-sasl'><mechanism>PLAIN</mechanism></mechanisms></stream:features>"
)

var domain = wire.MustParseJID("pubsub.example.test")

// script is the server's end of a connection. Tests use it for the bytes that a
// real server would tidy up or refuse to route.
type script struct {
	t *testing.T
	net.Conn
	reader *wire.Reader
}

func newScript(t *testing.T, conn net.Conn) *script {
	t.Cleanup(func() { conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	return &script{t: t, Conn: conn, reader: wire.NewReader(conn, wire.Limits{})}
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

func accept(t *testing.T, l net.Listener) *script {
	conn, err := l.Accept()
	require.NoError(t, err)
	return newScript(t, conn)
}

func (s *script) say(text string) {
	s.t.Helper()
	_, err := io.WriteString(s, text)
	require.NoError(s.t, err)
}

func (s *script) element() *wire.Element {
	s.t.Helper()
	e, err := s.reader.Next()
	require.NoError(s.t, err)
	return e
}

func (s *script) stanza() wire.Stanza {
	s.t.Helper()
	stanza, err := wire.DecodeStanza(s.element())
	require.NoError(s.t, err)
	return stanza
}

func (s *script) open(space, then string) {
	s.t.Helper()
	_, err := s.reader.Header()
	require.NoError(s.t, err)
	s.say("<stream:stream id='id1' version='1.0' xmlns='" + space + "' xmlns:stream='http://etherx.jabber.org/streams'>" + then)
}

// admitComponent shakes hands; then travels in the same packet as the confirmation.
func (s *script) admitComponent(then string) {
	s.t.Helper()
	s.open("jabber:component:accept", "")
	require.Equal(s.t, fmt.Sprintf("%x", sha1.Sum([]byte("id1"+secret))), s.element().Text())
	s.say("<handshake/>" + then)
}

// admitClient logs a client in; then travels in the same packet as the binding.
func (s *script) admitClient(then string) {
	s.t.Helper()
	s.open(wire.NSClient, saslFeatures)
	require.Equal(s.t, "auth", s.element().Name)
	s.say("<success xmlns='urn:ietf:params:xml:ns:xmpp-sasl'/>")
	s.open(wire.NSClient, "<stream:features><bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'/></stream:features>")
	s.say("<iq type='result' id='" + s.stanza().ID + "'><bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'><jid>bot@example.test/desk</jid></bind></iq>" + then)
	require.Equal(s.t, wire.Presence, s.stanza().Kind)
}

func streamError(condition string) string {
	return "<stream:error><" + condition + " xmlns='urn:ietf:params:xml:ns:xmpp-streams'/></stream:error></stream:stream>"
}

func background(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return done
}

// mangled are children of a stanza that the library's own types alter or drop.
var mangled = []string{
	inPubSub("<items node='n'><item id='a'><p xmlns='urn:test'>one <b>two</b> three</p></item></items>"),
	inPubSub("<items node='n'><item id='a'><t:p xmlns:t='urn:test' t:a='1' xml:lang='fi'><q xmlns=''>&#13;</q></t:p></item></items>"),
	inPubSub("<publish node='n'><item><a xmlns='urn:test'/><b xmlns='urn:test'/></item></publish>"),
	inPubSub("<unlock xmlns='urn:xmpp:pubsub:queueing:0' node='n'/><seq xmlns='urn:xmpp:tmp:seq' num='7'/>"),
	"<query xmlns='" + wire.NSDiscoInfo + "'><x xmlns='jabber:x:data' type='result'><field var='f'/></x></query>",
	"<event xmlns='" + wire.NSEvent + "'><items node='n'><retract id='a'/></items></event>",
	inPubSub("<items node='n' max_items='max'/>"),
	inPubSub("<retract node='n' notify='yes'/>"),
	"<wrap xmlns='urn:test'><message xmlns='jabber:client'><body>inner</body></message></wrap>",
}

func inPubSub(children string) string {
	return "<pubsub xmlns='" + wire.NSPubSub + "'>" + children + "</pubsub>"
}

func requireSame(t *testing.T, want string, got *wire.Element) {
	t.Helper()
	require.True(t, wire.Equal(wire.MustParse(want), got), "want %s\n got %s", want, got)
}
