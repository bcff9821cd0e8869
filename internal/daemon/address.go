package daemon

import (
	"context"
	"fmt"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Addresses are the rules of the servers that pubsubd runs behind.
const Addresses = wire.Stringprep

// storedDomain returns the name under which the store keeps the service's nodes. The first
// release spelt the domain by RFC 7622, and a store that it wrote keeps that name.
func (c *Config) storedDomain(ctx context.Context, db pubsub.Store) (wire.JID, error) {
	if c.FormerDomain.IsZero() || c.FormerDomain == c.Domain {
		return c.Domain, nil
	}
	keys, err := db.Keys(ctx, pubsub.NodeKey{Service: c.FormerDomain}, 1)
	if err != nil {
		return wire.JID{}, fmt.Errorf("cannot read -store: %w", err)
	}
	if len(keys) > 0 && keys[0].Service == c.FormerDomain {
		return c.FormerDomain, nil
	}
	return c.Domain, nil
}

// errOtherDomain refuses what a server sends for the other components of a
// shared listener, as ejabberd does by default.
var errOtherDomain = wire.NewError(wire.Cancel, wire.ServiceUnavailable, "there is no service at this address")

// handler passes the service its stanzas, once ready is closed.
func (c *Config) handler(service *pubsub.Service, ready <-chan struct{}) func(context.Context, wire.Stanza) error {
	routed := Addresses.Respell(c.Domain)
	return func(ctx context.Context, s wire.Stanza) error {
		if s.To.Domain() != routed {
			return errOtherDomain
		}
		if s.To == routed {
			s.To = c.Domain
		}
		select {
		case <-ready:
		default:
			select {
			case <-ready:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		return service.Handle(ctx, s)
	}
}
