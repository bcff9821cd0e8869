package gosrc

import (
	"context"
	"encoding/xml"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/internal/adapt"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Mounted is a pubsub service's place in an xmpp.Component.
type Mounted struct {
	// Addresses is as in [ComponentConfig]. Set it before Connect.
	Addresses wire.AddressRules

	router  *xmpp.Router
	out     adapt.Outlet
	current atomic.Pointer[mountedTransport]
	serving atomic.Pointer[func(wire.Stanza) error]
}

// Mount prepares xc, which was made with router, to serve a pubsub service. Call
// it after any xc.SetHandler and before Connect; give [Mounted.Send] to pubsub.New
// and the service's Handle to [Mounted.SetHandler].
//
// The service gets all XEP-0060 requests, and the other requests that no route
// matches. Both sides get messages, presence and replies. A stanza that the
// library cannot parse skips the Router and no longer ends the connection, and the
// end of the stream is reported to the error handler. Reconnecting remains the
// program's job; [Component] does it, and is much faster.
func Mount(xc *xmpp.Component, router *xmpp.Router) (*Mounted, error) {
	transport, err := fieldOf[xmpp.Transport](xc, "transport")
	if err != nil {
		return nil, err
	}
	if *transport != nil {
		return nil, errors.New("gosrc: call Mount before Connect")
	}
	m := &Mounted{router: router, out: adapt.NewOutlet()}
	// Each Connect makes a new transport, and reports its state before reading.
	xc.SetHandler(before(xc.Handler, func() {
		if fresh, ok := (*transport).(*xmpp.XMPPTransport); ok && fresh.GetDecoder() != nil {
			*transport = m.wrap(fresh)
		}
	}))
	return m, nil
}

// before returns a handler that calls first and then next, which may be nil.
// It is generic because go vet objects to taking an xmpp.Event by value.
func before[Event any](next func(Event) error, first func()) func(Event) error {
	return func(e Event) error {
		first()
		if next == nil {
			return nil
		}
		return next(e)
	}
}

// SetHandler passes stanzas to handle, with ctx, from now on.
func (m *Mounted) SetHandler(ctx context.Context, handle Handler) {
	m.serving.Store(new(func(s wire.Stanza) error { return handle(ctx, s) }))
}

// Send writes stanzas in order, or fails with [client.ErrDisconnected]. It is a
// pubsub.SendFunc.
func (m *Mounted) Send(ctx context.Context, stanzas []wire.Stanza) error {
	var b []byte
	for i, s := range stanzas {
		if b = s.Append(b); len(b) < writeSize && i < len(stanzas)-1 {
			continue
		}
		if err := m.out.Do(ctx, func() error { return m.write(b) }); err != nil {
			return err
		}
		b = b[:0]
	}
	return nil
}

func (m *Mounted) write(b []byte) error {
	conn := m.current.Load()
	if conn == nil || conn.tap.closing.Load() {
		return client.ErrDisconnected
	}
	_, err := conn.Write(b)
	return err
}

func (m *Mounted) wrap(transport *xmpp.XMPPTransport) xmpp.Transport {
	transport.Config.ConnectTimeout = max(transport.Config.ConnectTimeout, 1) // the tap decides how long Close waits
	t, decoder := &mountedTransport{Transport: transport}, transport.GetDecoder()
	conn := newTap(func() (*wire.Element, error) { return nextElement(decoder) }, func(text string) error {
		_, err := io.WriteString(transport, text)
		return err
	}, t.hangUp)
	conn.decode = m.Addresses.DecodeStanza
	conn.divert = func(e *wire.Element, s wire.Stanza) bool {
		handle := m.serving.Load()
		if handle == nil || s.IsRequest() && m.routed(e, s) {
			return false
		}
		if err := (*handle)(s); err != nil && s.IsRequest() {
			refuse(refusal(e, err), conn.sendRaw)
		}
		return s.IsRequest()
	}
	t.tap = conn
	m.current.Store(t)
	return t
}

// routed reports whether a request belongs to one of the component's own routes.
func (m *Mounted) routed(e *wire.Element, s wire.Stanza) bool {
	if s.Child(wire.NSPubSub, "pubsub") != nil || s.Child(wire.NSOwner, "pubsub") != nil {
		return false
	}
	packet, err := toPacket(e)
	return err == nil && m.router.Match(packet, new(xmpp.RouteMatch))
}

// mountedTransport stands in for one connection of an xmpp.Component.
type mountedTransport struct {
	xmpp.Transport
	tap *tap
}

func (t *mountedTransport) GetDecoder() *xml.Decoder { return t.tap.next() }

func (*mountedTransport) ReceivedStreamClose() {}

func (t *mountedTransport) Close() error {
	t.tap.wanted.Store(true)
	return t.tap.close()
}

// hangUp spares the caller the library's 15 seconds of waiting for a confirmation that
// only its read loop could pass on.
func (t *mountedTransport) hangUp() error {
	closed := make(chan error, 1)
	go func() { closed <- t.Transport.Close() }()
	select {
	case err := <-closed:
		return err
	case <-t.tap.readDone:
	case <-time.After(closeWait):
	}
	go t.Transport.ReceivedStreamClose()
	return <-closed
}
