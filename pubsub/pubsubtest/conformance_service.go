package pubsubtest

import (
	"context"
	"log/slog"
	"testing"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// ServiceTarget runs a new [pubsub.Service] for each case, in virtual time, on
// the store that open returns, or on a memory store if open is nil. For a store
// that is reached over a network, turn the result's VirtualTime off.
func ServiceTarget(open func(*testing.T) pubsub.Store, opts ...pubsub.Option) Target {
	if open == nil {
		open = func(*testing.T) pubsub.Store { return memory.New() }
	}
	start := func(t *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
		send := func(_ context.Context, stanzas []wire.Stanza) error {
			for _, s := range stanzas {
				deliver(s)
			}
			return nil
		}
		log := pubsub.WithLogger(slog.New(slog.NewTextHandler(t.Output(), nil)))
		service, err := pubsub.New(open(t), send, append([]pubsub.Option{log}, opts...)...)
		if err != nil {
			t.Fatalf("starting the service: %v", err)
		}
		t.Cleanup(func() {
			if err := service.Close(context.WithoutCancel(t.Context())); err != nil {
				t.Errorf("closing the service: %v", err)
			}
		})
		return func(s wire.Stanza) error { return service.Handle(t.Context(), s) }
	}
	return Target{Open: start, VirtualTime: true}
}
