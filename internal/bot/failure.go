package bot

import (
	"context"
	"errors"
	"fmt"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// BadReply returns the error for a reply that cannot be read, or nil for a nil cause.
// It matches [client.ErrBadReply] and does not wrap the cause: a decoder's [*wire.Error]
// would pass for the service's refusal.
func BadReply(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("%w: %s", client.ErrBadReply, cause.Error())
}

// Answered says whether a request failed with a stanza error, from the service or a
// server on the way. After any other failure it may have taken effect.
func Answered(err error) bool {
	_, ok := errors.AsType[*wire.Error](err)
	return ok
}

// Refused tells the service's last word from an outage, which is to be ridden out. The
// error's type does not settle that: servers say cancel of a service that is only down.
func Refused(err error) bool {
	e, ok := errors.AsType[*wire.Error](err)
	if !ok {
		return false
	}
	switch e.Condition {
	case wire.ServiceUnavailable, wire.RemoteServerNotFound, wire.RemoteServerTimeout, wire.RecipientUnavailable, wire.InternalServerError:
		return false
	}
	return e.Type != wire.Wait
}

// Hopeless says whether no further request can help: the client is closed, or the
// service lacks a feature.
func Hopeless(err error) bool {
	return errors.Is(err, client.ErrClosed) || errors.Is(err, errors.ErrUnsupported)
}

// Ask calls try, perhaps twice, and makes sure that a refusal is the service's own. A
// server that does not federate can take a component that is down for a remote domain,
// and forbid it. The error is then one that is not [Refused].
func Ask(ctx context.Context, c *client.Client, service wire.JID, try func(context.Context) error) error {
	err := try(ctx)
	if !errors.Is(err, wire.Forbidden) && !errors.Is(err, wire.NotAllowed) && !errors.Is(err, wire.PolicyViolation) {
		return err
	}
	if _, err := c.Node(service, "").Info(ctx); err != nil {
		return fmt.Errorf("the service is out of reach: %s", err.Error())
	}
	return try(ctx) // it may only just have come back
}
