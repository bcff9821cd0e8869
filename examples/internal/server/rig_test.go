package server

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// pipes is a listener with no network, so that a server can run in a synctest bubble.
type pipes chan net.Conn

func (p pipes) Addr() net.Addr { return nil }
func (p pipes) Close() error   { close(p); return nil }

func (p pipes) Accept() (net.Conn, error) {
	if conn, ok := <-p; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

// rig is a server for example.org in a bubble. Every step of a client returns once
// all that it causes has happened.
type rig struct {
	*Server
	t     *testing.T
	pipes pipes
}

func newRig(t *testing.T, config Config) *rig {
	config.Domain, config.Password = wire.MustParseJID("example.org"), "secret"
	if config.Store == nil {
		config.Store = memory.New()
	}
	r := &rig{t: t, pipes: make(pipes)}
	var err error
	r.Server, err = start(r.pipes, config)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, r.Close(context.WithoutCancel(t.Context()))) })
	return r
}

func withRig(t *testing.T, config Config, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) { test(t, newRig(t, config)) })
}

// peer is a client that speaks raw XML.
type peer struct {
	t    *testing.T
	conn net.Conn
	// reading holds a token while the peer reads; a test takes it to stall the peer.
	reading chan struct{}

	mu      sync.Mutex
	receive func(*wire.Element)
	inbox   []*wire.Element
	closed  bool
}

const streamHeader = `<?xml version='1.0'?>
<stream:stream to='example.org' version='1.0' xmlns='jabber:client' xmlns:h='urn:example:header' xmlns:stream='http://etherx.jabber.org/streams'>`

func plainAuth(identity, user, password string) string {
	return `<auth xmlns='urn:ietf:params:xml:ns:xmpp-sasl' mechanism='PLAIN'>` +
		base64.StdEncoding.EncodeToString([]byte(identity+"\x00"+user+"\x00"+password)) + `</auth>`
}

func bindRequest(resource string) string {
	return `<iq type='set' id='bind'><bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'><resource>` + resource + `</resource></bind></iq>`
}

func (r *rig) dial() *peer {
	near, far := net.Pipe()
	r.pipes <- far
	p := &peer{t: r.t, conn: near, reading: make(chan struct{}, 1)}
	p.reading <- struct{}{}
	p.forward(func(el *wire.Element) { p.inbox = append(p.inbox, el) })
	go p.read()
	return p
}

// login logs in as "user/resource", and sends no presence.
func (r *rig) login(name string) *peer {
	r.t.Helper()
	user, resource, _ := strings.Cut(name, "/")
	p := r.dial()
	p.send("%s", streamHeader+plainAuth("", user, "secret")+streamHeader+bindRequest(resource))
	got := p.take()
	require.Len(r.t, got, 4, "features, success, features and the bound address")
	return p
}

// online logs in, sends presence and forgets what comes of it.
func (r *rig) online(name string) *peer {
	r.t.Helper()
	p := r.login(name)
	p.send(`<presence/>`)
	p.take()
	return p
}

func (p *peer) read() {
	in := wire.NewReader(p.conn, wire.Limits{})
	_, err := in.Header()
	for err == nil {
		p.reading <- <-p.reading
		var el *wire.Element
		if el, err = in.Next(); err == nil {
			p.mu.Lock()
			p.receive(el)
			p.mu.Unlock()
			if el.Name == "success" {
				_, err = in.Header()
			}
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
}

// forward says what becomes of all that the peer reads from now on.
func (p *peer) forward(receive func(*wire.Element)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.receive = receive
}

func (p *peer) send(format string, args ...any) {
	p.t.Helper()
	if _, err := fmt.Fprintf(p.conn, format, args...); err != nil {
		require.ErrorIs(p.t, err, io.ErrClosedPipe)
	}
	synctest.Wait()
}

// drop cuts the connection without a word.
func (p *peer) drop() {
	require.NoError(p.t, p.conn.Close())
	synctest.Wait()
}

func (p *peer) isClosed() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.closed
}

// take returns what has come since it was last called.
func (p *peer) take() (got []*wire.Element) {
	p.mu.Lock()
	defer p.mu.Unlock()
	got, p.inbox = p.inbox, nil
	return got
}

// one takes the only stanza that has come.
func (p *peer) one() wire.Stanza {
	p.t.Helper()
	got := p.take()
	require.Len(p.t, got, 1, "%v", got)
	st, err := wire.DecodeStanza(got[0])
	require.NoError(p.t, err)
	return st
}

// expect takes what has come, which must be exactly that given, in any order, as
// "KIND TYPE FROM CONDITION", less the parts that are empty and the server's domain.
func (p *peer) expect(want ...string) {
	p.t.Helper()
	var got []string
	for _, el := range p.take() {
		parts := []string{el.Name, el.Attr("type"), strings.Replace(el.Attr("from"), "@example.org", "", 1)}
		if st, err := wire.DecodeStanza(el); err != nil {
			for child := range el.Elements() {
				parts = append(parts, child.Name)
			}
		} else if st.Err() != nil {
			parts = append(parts, string(st.Err().Condition))
		}
		got = append(got, strings.Join(strings.Fields(strings.Join(parts, " ")), " "))
	}
	require.ElementsMatch(p.t, want, got)
}

// befriend subscribes alice and bob to each other, and forgets what comes of it.
func befriend(alice, bob *peer) {
	alice.send(`<presence type='subscribe' to='bob@example.org'/>`)
	bob.send(`<presence type='subscribed' to='alice@example.org'/><presence type='subscribe' to='alice@example.org'/>`)
	alice.send(`<presence type='subscribed' to='bob@example.org'/>`)
	alice.take()
	bob.take()
}

// publish publishes to a node of the service at to, or of the own account.
func (p *peer) publish(to, node, text string) {
	p.t.Helper()
	if to != "" {
		to = "to='" + to + "'"
	}
	p.send(`<iq type='set' id='p' %s><pubsub xmlns='%s'><publish node='%s'><item><note xmlns='urn:example:test'>%s</note></item></publish></pubsub></iq>`,
		to, wire.NSPubSub, node, text)
	require.Equal(p.t, wire.TypeResult, p.one().Type)
}

// subscribe subscribes a JID to a node.
func (p *peer) subscribe(to, node, jid string) {
	p.send(`<iq type='set' id='s' to='%s'><pubsub xmlns='%s'><subscribe node='%s' jid='%s'/></pubsub></iq>`, to, wire.NSPubSub, node, jid)
}
