package client

import (
	"context"
	"errors"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

var (
	// ErrReconnected says that the connection was lost and is up again: stanzas
	// may be missing, and the server has forgotten the session's presence.
	ErrReconnected = errors.New("client: the connection was re-established")
	// ErrOverflow says that a listener's buffer was full and stanzas were dropped.
	ErrOverflow = errors.New("client: stanzas were dropped because the listener fell behind")
	// ErrClosed says that the listener, the client or its connection has ended. If the
	// connection ended it, the error also matches that cause.
	ErrClosed = errors.New("client: closed")
	// ErrLost says that the request or its reply was lost on the way.
	ErrLost = errors.New("client: the request or its reply was lost")
	// ErrTooLarge says that a stanza is over [Client.StanzaLimit], and had no effect.
	ErrTooLarge = errors.New("client: the stanza is too large for the server")
	// ErrInvalid says that nothing was sent because XML cannot carry the stanza as it
	// is, as when its text holds NUL or invalid UTF-8.
	ErrInvalid = errors.New("client: the stanza is not valid XML")
)

// ErrDisconnected says that nothing was sent because the connection is down, so the
// request can safely be made again.
var ErrDisconnected = errors.New("client: not connected")

// Temporary reports whether a request failed for a reason that may pass: the connection
// or the service was down or busy, or no reply came. It is the rule by which all bot
// types decide to try again. A write that got no reply may have taken effect.
func Temporary(err error) bool {
	if errors.Is(err, ErrClosed) {
		return false
	}
	if e, ok := errors.AsType[*wire.Error](err); ok {
		switch e.Condition {
		// Servers say cancel of a service that is only down.
		case wire.ServiceUnavailable, wire.RemoteServerNotFound, wire.RemoteServerTimeout, wire.RecipientUnavailable, wire.InternalServerError:
			return true
		}
		return e.Type == wire.Wait
	}
	return errors.Is(err, ErrDisconnected) || errors.Is(err, ErrReconnected) || errors.Is(err, ErrLost) ||
		errors.Is(err, context.DeadlineExceeded)
}
