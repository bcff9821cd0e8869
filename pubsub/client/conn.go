package client

import (
	"context"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Conn is a logged-in XMPP connection. Both methods return when ctx ends.
//
// If its address can change, as when the server picks a new resource at each
// login, a Conn also has the method Self() wire.JID, which [Client.Self] consults.
//
// If it reconnects, it should also have the method Session() uint64, which
// [Client.Connected] consults. That returns zero while the connection is down, and
// otherwise how often it has logged in, already before Receive reports a new login.
type Conn interface {
	// Send sends one stanza. It is called concurrently. While the connection is
	// down it returns [ErrDisconnected].
	Send(ctx context.Context, s wire.Stanza) error
	// Receive returns the next stanza. It is called by one goroutine. It returns
	// [ErrReconnected] each time the connection has been re-established, and
	// [ErrTooLarge] when the server has ended it over a stanza's size; any other error
	// ends the [Client].
	Receive(ctx context.Context) (wire.Stanza, error)
}

// OwnedConn is a connection that keeps itself up and serves only one [Client].
type OwnedConn interface {
	Conn
	// Self and Session are as [Conn] describes them.
	Self() wire.JID
	Session() uint64
	// Await waits until the connection is up. If ctx ends first, it returns why the
	// connection is down.
	Await(ctx context.Context) error
	// StanzaLimit returns the size in bytes of the largest stanza that the server takes.
	StanzaLimit() int
	// Close ends the connection. It is called once, when the client ends.
	Close()
}
