package gosrc

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"sync/atomic"

	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/internal/adapt"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Attach returns a pubsub client that shares the connection of xc. Call it once,
// before xc connects. Requests work once Connect has returned, as in a
// StreamManager's PostConnect; while xc is offline they fail with
// [client.ErrDisconnected].
//
// The client sees stanzas unaltered and in order. The Router still gets every
// message and presence, and every IQ but those that [client.Client.Claims].
// Attach changes xc in these ways:
//
//   - A stanza that the library cannot parse no longer ends the connection. It
//     skips the Router, and if it is a request it gets bad-request.
//   - The server's closing of the stream, and any stream error but "conflict", are
//     reported as a lost connection, and a refused redial is not permanent, so a
//     StreamManager keeps reconnecting.
//   - Resume, after which the library would never read again, logs in afresh.
//   - TLS is negotiated on every connection, not only on the first.
//   - Connect fails while connected, and Disconnect returns promptly.
func Attach(xc *xmpp.Client) (*client.Client, error) {
	transport, err := transportOf(xc)
	if err != nil {
		return nil, err
	}
	if _, attached := (*transport).(*botTransport); attached {
		return nil, errors.New("gosrc: Attach was already called for this xmpp.Client")
	}
	if *transport == nil || xc.Session != nil {
		return nil, errors.New("gosrc: call Attach after xmpp.NewClient and before Connect")
	}
	t := &botTransport{Transport: *transport, xc: xc, out: adapt.NewOutlet(), in: make(chan arrival)}
	t.self.Store(new(wire.JID))
	t.client = client.New(botConn{t}, wire.JID{})
	*transport = t
	return t.client, nil
}

// arrival is a result of Receive.
type arrival struct {
	stanza wire.Stanza
	err    error
}

// botTransport stands in for an xmpp.Client's transport across its connections.
type botTransport struct {
	xmpp.Transport
	xc     *xmpp.Client
	client *client.Client
	out    adapt.Outlet
	in     chan arrival

	self    atomic.Pointer[wire.JID]
	dialing atomic.Bool
	current atomic.Pointer[tap] // the latest connection
	online  atomic.Pointer[tap] // the same once it has logged in, else nil
	broken  atomic.Bool         // a keepalive failed on it

	// These belong to the goroutine that connects.
	secure, hooked, resuming bool
	logins                   uint64
}

// Connect implements xmpp.Transport.
func (t *botTransport) Connect() (string, error) {
	if !t.dialing.CompareAndSwap(false, true) {
		return "", xmpp.NewConnError(errors.New("already connecting"), true)
	}
	defer t.dialing.Store(false)
	if old := t.current.Load(); old != nil {
		if !old.closing.Load() {
			return "", xmpp.NewConnError(errors.New("already connected"), true)
		}
		_ = old.close() // waits for the closing to finish
	}
	t.out <- struct{}{} // lets a write to the old connection finish
	t.online.Store(nil)
	<-t.out

	id, err := t.Transport.Connect()
	if err != nil {
		if !t.self.Load().IsZero() {
			err = xmpp.NewConnError(err, false)
		}
		return "", err
	}
	t.secure = false
	t.broken.Store(false)
	t.hook()
	t.current.Store(newTap(t.Transport, t.xc.SendRaw))
	return id, nil
}

// hook borrows the client's hooks until the login that has begun succeeds. Doing
// so this late lets the bot set its own at any time.
func (t *botTransport) hook() {
	if t.hooked {
		return
	}
	t.hooked = true
	connected, resumed := t.xc.PostConnectHook, t.xc.PostResumeHook
	restore := func() { t.xc.PostConnectHook, t.xc.PostResumeHook, t.hooked = connected, resumed, false }
	t.xc.PostConnectHook = func() error {
		restore()
		err := t.loggedIn()
		if err == nil && connected != nil && !t.resuming {
			err = connected()
		}
		if err != nil {
			t.abandon()
		}
		return err
	}
	t.xc.PostResumeHook = func() error {
		restore()
		t.abandon()
		t.resuming = true
		err := t.xc.Connect() // only Connect starts the read loop
		t.resuming = false
		if err == nil && resumed != nil {
			err = resumed()
		}
		return err
	}
}

// abandon closes a connection that the library will not read.
func (t *botTransport) abandon() {
	t.current.Load().endRead()
	_ = t.Close()
}

func (t *botTransport) loggedIn() error {
	self, err := wire.AsRouted.ParseJID(t.xc.Session.BindJid)
	if err != nil {
		return fmt.Errorf("gosrc: the address that the server bound: %w", err)
	}
	conn, session := t.current.Load(), t.xc.Session
	conn.decoder, conn.divert = t.Transport.GetDecoder(), t.divert
	conn.skipped = func() { session.SMState.Inbound++ } // XEP-0198 counts every stanza
	t.logins++
	conn.session = t.logins
	t.self.Store(&self)
	t.online.Store(conn)
	if conn.session > 1 {
		t.deliver(arrival{err: client.ErrReconnected})
	}
	return nil
}

func (t *botTransport) divert(_ *wire.Element, s wire.Stanza) bool {
	claimed := t.client.Claims(s)
	if claimed || s.Kind == wire.Message {
		t.deliver(arrival{stanza: s})
	}
	return claimed
}

func (t *botTransport) deliver(a arrival) {
	select {
	case t.in <- a:
	case <-t.client.Done():
	}
}

// GetDecoder implements xmpp.Transport.
func (t *botTransport) GetDecoder() *xml.Decoder {
	if conn := t.online.Load(); conn != nil {
		return conn.next()
	}
	// After a failed login the library reads on, and would report a second failure.
	if conn := t.current.Load(); conn != nil && conn.closing.Load() {
		conn.endRead()
		return endDecoder()
	}
	return t.Transport.GetDecoder()
}

// StartTLS implements xmpp.Transport.
func (t *botTransport) StartTLS() error {
	err := t.Transport.StartTLS()
	t.secure = err == nil
	return err
}

// IsSecure implements xmpp.Transport. The library's answer outlives the
// connection, which would send the password in the clear on the next one.
func (t *botTransport) IsSecure() bool {
	return t.Transport.IsSecure() && (t.secure || !t.DoesStartTLS())
}

// Ping implements xmpp.Transport. The library answers a failure with Close.
func (t *botTransport) Ping() error {
	return t.out.Do(context.Background(), func() error {
		if conn := t.online.Load(); conn == nil || conn.closing.Load() {
			return nil
		}
		err := t.Transport.Ping()
		t.broken.Store(err != nil)
		return err
	})
}

// Close implements xmpp.Transport.
func (t *botTransport) Close() error {
	conn := t.current.Load()
	if conn == nil {
		return nil
	}
	conn.wanted.Store(!t.broken.Load())
	return conn.close()
}

// ReceivedStreamClose implements xmpp.Transport. The tap has seen to it.
func (*botTransport) ReceivedStreamClose() {}

// botConn is the pubsub client's view of the transport.
type botConn struct{ t *botTransport }

func (c botConn) Self() wire.JID { return *c.t.self.Load() }

func (c botConn) Session() uint64 {
	if conn := c.t.online.Load(); conn != nil && !conn.closing.Load() {
		return conn.session
	}
	return 0
}

func (c botConn) Send(ctx context.Context, s wire.Stanza) error {
	s.From = wire.JID{} // the server knows best
	text := s.String()
	return c.t.out.Do(ctx, func() error {
		if c.Session() == 0 {
			return client.ErrDisconnected
		}
		return c.t.xc.SendRaw(text)
	})
}

func (c botConn) Receive(ctx context.Context) (wire.Stanza, error) {
	select {
	case a := <-c.t.in:
		return a.stanza, a.err
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}
