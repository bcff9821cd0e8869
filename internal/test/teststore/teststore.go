// Package teststore runs a test on each store that needs no server.
package teststore

import (
	"io/fs"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/store/memory"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

// Kinds names the stores that [Open] knows.
func Kinds() []string { return []string{"memory", "sqlite"} }

// Open returns a new, empty store, which is closed when the test ends.
func Open(tb testing.TB, kind string) pubsub.Store {
	tb.Helper()
	if kind == "memory" {
		return memory.New()
	}
	s, err := sqlite.Open(tb.Context(), filepath.Join(tb.TempDir(), "pubsub.db"))
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, s.Close()) })
	return s
}

// Each runs test as a subtest for each kind of store, in virtual time.
func Each(t *testing.T, test func(t *testing.T, store pubsub.Store)) {
	t.Helper()
	for _, kind := range Kinds() {
		t.Run(kind, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, Open(t, kind)) })
		})
	}
}

// Conform plays an extension's conformance cases on each kind of store, skipping none.
func Conform(t *testing.T, extension pubsub.Extension, cases fs.FS) {
	t.Helper()
	for _, kind := range Kinds() {
		t.Run(kind, func(t *testing.T) {
			target := pubsubtest.ServiceTarget(func(t *testing.T) pubsub.Store { return Open(t, kind) }, extension)
			target.Strict = true
			pubsubtest.Run(t, target, cases)
		})
	}
}
