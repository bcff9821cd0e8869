package storetest_test

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/sqlite"
	"github.com/pubsubx/pubsubx/store/storetest"
)

// The body of a test for a durable store, here the one in package sqlite.
func ExampleRun() {
	_ = func(t *testing.T) {
		var path string
		open := func(t *testing.T) pubsub.Store {
			s, err := sqlite.Open(t.Context(), path)
			require.NoError(t, err)
			t.Cleanup(func() { s.Close() })
			return s
		}
		storetest.Run(t, storetest.Factory{
			New: func(t *testing.T) pubsub.Store {
				path = filepath.Join(t.TempDir(), "pubsub.db")
				return open(t)
			},
			Reopen: func(t *testing.T, s pubsub.Store) pubsub.Store {
				require.NoError(t, s.(*sqlite.Store).Close())
				return open(t)
			},
		})
	}
}
