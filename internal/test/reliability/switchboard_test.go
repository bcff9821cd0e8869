//go:build unix

package reliability

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// switchboard is the least XMPP server that pubsubd can join. Like ejabberd it hands
// each stanza to any of the component's connections. Its users are in this process,
// which leaves the processor to the product and lets a test write raw bytes.
type switchboard struct {
	addr string

	mu         sync.Mutex
	components []*mailbox[string]
	sessions   map[wire.JID]*session // by bare JID: an account has one resource
	tap        func(wire.Stanza)     // if set, gets what is sent to users in their place
	split      bool                  // write a few bytes at a time
}

func startSwitchboard(t testing.TB) *switchboard {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	b := &switchboard{addr: listener.Addr().String(), sessions: map[wire.JID]*session{}}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	t.Cleanup(func() {
		cancel()
		listener.Close()
		running.Wait()
	})
	running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() { b.serve(ctx, t, conn) })
		}
	})
	return b
}

func (b *switchboard) serve(ctx context.Context, t testing.TB, conn net.Conn) {
	var writer sync.WaitGroup
	defer writer.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { conn.Close() })

	r, out := wire.NewReader(conn, wire.Limits{}), newMailbox[string]()
	writer.Go(func() { b.write(ctx, conn, out) })
	out.put(`<stream:stream xmlns='jabber:component:accept' xmlns:stream='http://etherx.jabber.org/streams' id='1'>`)
	if _, err := r.Header(); err != nil {
		return
	}
	if _, err := r.Next(); err != nil {
		return
	}
	b.locked(func() {
		out.put("<handshake/>")
		b.components = append(b.components, out)
	})
	defer b.locked(func() {
		b.components = slices.DeleteFunc(b.components, func(m *mailbox[string]) bool { return m == out })
	})
	for {
		var st wire.Stanza
		e, err := r.Next()
		if err == nil {
			st, err = wire.DecodeStanza(e)
		}
		if _, bad := errors.AsType[*wire.Rejected](err); bad {
			t.Errorf("pubsubd sent what cannot be read: %v", err)
		}
		if err != nil {
			return
		}
		b.route(st)
	}
}

func (b *switchboard) write(ctx context.Context, conn net.Conn, out *mailbox[string]) {
	for {
		text, err := out.take(ctx)
		if err != nil {
			return
		}
		var split bool
		b.locked(func() { split = b.split })
		for len(text) > 0 {
			n := len(text)
			if split {
				n = min(n, 1+rand.IntN(64))
			}
			if _, err := io.WriteString(conn, text[:n]); err != nil {
				return
			}
			text = text[n:]
		}
	}
}

func (b *switchboard) locked(fn func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	fn()
}

// toService writes to one of the connections, and says whether there was any.
func (b *switchboard) toService(text string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.components) > 0 {
		b.components[rand.IntN(len(b.components))].put(text)
	}
	return len(b.components) > 0
}

func (b *switchboard) route(st wire.Stanza) {
	var to *session
	var tap func(wire.Stanza)
	b.locked(func() { to, tap = b.sessions[st.To.Bare()], b.tap })
	switch {
	case st.To.Domain() == serviceJID:
		if !b.toService(st.String()) && st.IsRequest() {
			b.route(st.Refuse(wire.NewError(wire.Wait, wire.RemoteServerTimeout, "no component is connected")))
		}
	case tap != nil:
		tap(st)
	case to != nil && (st.To.IsBare() || st.To == to.self):
		to.inbox.put(st)
	case st.IsRequest() || (st.Kind == wire.Message && st.Type != wire.TypeHeadline && st.Type != wire.TypeError):
		b.route(st.Refuse(wire.NewError(wire.Cancel, wire.ServiceUnavailable, "")))
	}
}

// session is a user's connection.
type session struct {
	board *switchboard
	self  wire.JID
	inbox *mailbox[wire.Stanza]

	mu    sync.Mutex
	ended bool // so that nothing follows its unavailable presence
}

func (s *session) Send(_ context.Context, st wire.Stanza) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended {
		return client.ErrClosed
	}
	s.board.route(st)
	return nil
}

func (s *session) Receive(ctx context.Context) (wire.Stanza, error) { return s.inbox.take(ctx) }

// connect logs in. Hanging up gives the client no chance to say
// goodbye; the service gets unavailable presence.
func (b *switchboard) connect(user, resource string) (c *client.Client, hangUp func()) {
	s := &session{board: b, self: wire.MustParseJID(user + "@" + userDomain + "/" + resource), inbox: newMailbox[wire.Stanza]()}
	b.locked(func() { b.sessions[s.self.Bare()] = s })
	c = client.New(s, s.self)
	return c, sync.OnceFunc(func() {
		c.Close()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.ended = true
		b.locked(func() { delete(b.sessions, s.self.Bare()) })
		b.route(wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable, From: s.self, To: serviceJID})
	})
}

func (b *switchboard) login(t testing.TB, user string) *client.Client {
	c, hangUp := b.connect(user, "test")
	t.Cleanup(hangUp)
	return c
}

func (b *switchboard) componentAddr() string { return b.addr }

// mailbox is a queue without bound, for one reader.
type mailbox[T any] struct {
	mu      sync.Mutex
	waiting []T
	filled  chan struct{}
}

func newMailbox[T any]() *mailbox[T] { return &mailbox[T]{filled: make(chan struct{}, 1)} }

func (m *mailbox[T]) put(v T) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.waiting = append(m.waiting, v)
	select {
	case m.filled <- struct{}{}:
	default:
	}
}

func (m *mailbox[T]) take(ctx context.Context) (v T, err error) {
	for {
		m.mu.Lock()
		if len(m.waiting) > 0 {
			v, m.waiting[0] = m.waiting[0], v
			m.waiting = m.waiting[1:]
			m.mu.Unlock()
			return v, nil
		}
		m.mu.Unlock()
		select {
		case <-m.filled:
		case <-ctx.Done():
			return v, ctx.Err()
		}
	}
}
