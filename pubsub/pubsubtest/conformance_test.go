package pubsubtest_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

// noContacts turns on the access models that need a roster.
type noContacts struct{}

func (noContacts) Contacts(context.Context, wire.JID) ([]pubsub.Contact, error) { return nil, nil }

func TestServiceOnMemory(t *testing.T) {
	target := pubsubtest.ServiceTarget(nil, pubsub.WithRosters(noContacts{}))
	target.Strict = true
	pubsubtest.Run(t, target, pubsubtest.Core(), os.DirFS("testdata/choices"))
}

func TestServiceOnSQLite(t *testing.T) {
	t.Parallel()
	target := pubsubtest.ServiceTarget(func(t *testing.T) pubsub.Store {
		store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "pubsub.db"))
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, store.Close()) })
		return store
	})
	pubsubtest.Run(t, target, pubsubtest.Core(), os.DirFS("testdata/choices"))
}

// A store's author runs the core cases over it, from a test.
func ExampleRun() {
	var t *testing.T // the test's
	target := pubsubtest.ServiceTarget(func(t *testing.T) pubsub.Store {
		store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "pubsub.db"))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { store.Close() })
		return store
	})
	pubsubtest.Run(t, target, pubsubtest.Core())
}

// Any server's own service can be tested through a component connection.
func ExampleComponentTarget() {
	var t *testing.T // the test's
	users, service := wire.MustParseJID("users.example.org"), wire.MustParseJID("pubsub.example.org")
	target := pubsubtest.ComponentTarget("127.0.0.1:5347", "secret", users, service)
	target.Deviations = map[string]string{
		"XEP-0060 7.1.5 an unknown precondition is refused": "unknown fields are ignored",
	}
	pubsubtest.Run(t, target, pubsubtest.Core())
}
