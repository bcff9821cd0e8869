package gosrc

import (
	"context"
	"errors"
	"fmt"

	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Attach returns a pubsub client that shares the connection of xc, for a bot that has
// routes of its own; others use [Dial]. Call it once, before xc connects. Requests work
// once Connect has returned, as in a StreamManager's PostConnect; while xc is offline
// they fail with [client.ErrDisconnected]. [ErrReplaced], and [ErrUnauthorized] after a
// login that worked, end the client.
//
// The client sees stanzas unaltered and in order. The Router still gets every
// message and presence, and every IQ but those that [client.Client.Claims].
// Attach changes xc in these ways:
//
//   - A stanza that the library cannot parse no longer ends the connection. It
//     skips the Router, and if it is a request it gets bad-request.
//   - Each step of a login is bounded by ConnectTimeout, or 15 seconds if that is more.
//   - The server is pinged, and silence for KeepaliveInterval is a lost connection.
//   - So are the server's closing of the stream, and any stream error but "conflict".
//   - No failure to log in again is permanent but a refusal, so a StreamManager keeps
//     reconnecting.
//   - Resume, after which the library would never read again, works as Connect does.
//   - TLS is negotiated on every connection, not only on the first.
//   - Connect fails while connected, and Disconnect returns promptly.
//
// It refuses a WebSocket address: that transport stops reading, without a word, at a
// stanza of 32 KiB.
func Attach(xc *xmpp.Client) (*client.Client, error) {
	transport, err := fieldOf[xmpp.Transport](xc, "transport")
	if err != nil {
		return nil, err
	}
	config, err := fieldOf[*xmpp.Config](xc, "config")
	if err != nil {
		return nil, err
	}
	switch (*transport).(type) {
	case *botTransport:
		return nil, errors.New("gosrc: Attach was already called for this xmpp.Client")
	case *xmpp.WebsocketTransport:
		return nil, fmt.Errorf("gosrc: %s: %w", (*config).Address, errWebSocket)
	}
	original, ok := (*transport).(*xmpp.XMPPTransport)
	if !ok || xc.Session != nil {
		return nil, errors.New("gosrc: call Attach after xmpp.NewClient and before Connect")
	}
	t := &botTransport{xc: xc, config: *config, address: original.Config.Address, in: make(chan arrival)}
	if t.config.StreamLogger != nil {
		t.traffic = t.config.StreamLogger
	}
	t.self.Store(new(wire.JID))
	t.client = client.New(botConn{t}, wire.JID{})
	*transport = t
	return t.client, nil
}

// botConn is the pubsub client's view of the transport.
type botConn struct{ t *botTransport }

func (c botConn) Self() wire.JID { return *c.t.self.Load() }

func (c botConn) Session() uint64 {
	if conn := c.t.online(); conn != nil {
		return conn.session.Load()
	}
	return 0
}

func (c botConn) Send(ctx context.Context, s wire.Stanza) error {
	conn := c.t.online()
	if conn == nil {
		return client.ErrDisconnected
	}
	s.From = wire.JID{} // the server knows best
	return conn.stream.send(ctx, s.Append(nil))
}

func (c botConn) Receive(ctx context.Context) (wire.Stanza, error) { return take(ctx, c.t.in) }
