package seq_test

import (
	"context"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store/memory"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// stores open each kind of store that needs no server.
var stores = map[string]func(testing.TB) pubsub.Store{
	"memory": func(testing.TB) pubsub.Store { return memory.New() },
	"sqlite": func(tb testing.TB) pubsub.Store {
		store, err := sqlite.Open(tb.Context(), filepath.Join(tb.TempDir(), "pubsub.db"))
		require.NoError(tb, err)
		tb.Cleanup(func() { require.NoError(tb, store.Close()) })
		return store
	},
}

func TestConformance(t *testing.T) {
	for name, open := range stores {
		t.Run(name, func(t *testing.T) {
			pubsubtest.Run(t, pubsubtest.Target{
				Strict: true, VirtualTime: true,
				Open: func(t *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
					service, err := pubsub.New(open(t), func(_ context.Context, stanzas []wire.Stanza) error {
						for _, st := range stanzas {
							deliver(st)
						}
						return nil
					}, seq.Extension())
					require.NoError(t, err)
					t.Cleanup(func() { require.NoError(t, service.Close(context.WithoutCancel(t.Context()))) })
					return func(st wire.Stanza) error { return service.Handle(t.Context(), st) }
				},
			}, seq.Conformance())
		})
	}
}
