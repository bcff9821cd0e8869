package client

import (
	"context"
	"fmt"

	"github.com/pubsubx/pubsubx/internal/patient"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// mayBeBounce reports whether a refusal may be the server's and not the service's. A
// server that does not federate can take a component that is down for a remote domain,
// and forbid it. ejabberd does, and returns the request with the error. A bot that
// would give up for good is wary of other servers' ways too.
func (c *Client) mayBeBounce(ctx context.Context, request, reply wire.Stanza) bool {
	refusal := reply.Err()
	if refusal == nil || len(refusal.App) > 0 || c.orAccount(request.To).Domain() == c.Self().Domain() {
		return false
	}
	if patient.Wait(ctx) > 0 {
		return refusal.Condition == wire.Forbidden || refusal.Condition == wire.NotAllowed || refusal.Condition == wire.PolicyViolation
	}
	asked := request.First()
	return refusal.Condition == wire.Forbidden && asked != nil && reply.Child(asked.Space, asked.Name) != nil
}

// crossCheck believes a refusal only from a service that is there.
func (c *Client) crossCheck(ctx context.Context, request, reply wire.Stanza) (wire.Stanza, error) {
	if probe := infoRequest(request.To.Domain(), ""); request.To != probe.To || !wire.Equal(request.First(), probe.First()) {
		answer, err := c.exchange(ctx, probe)
		if answer.Kind == "" {
			return wire.Stanza{}, err
		}
		if err == nil || !Temporary(err) && answer.Err().Condition != reply.Err().Condition {
			return c.exchange(ctx, request) // it may only just have come back
		}
	}
	return reply, wire.NewError(wire.Wait, wire.ServiceUnavailable,
		fmt.Sprintf("%s is down or out of reach, and the server says: %s", request.To.Domain(), reply.Err()))
}
