package store_test

import (
	"context"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/internal/test/workload"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(t *testing.T, url string) store.Store {
	t.Helper()
	s, err := store.Open(t.Context(), url)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}

func sqliteURL(t *testing.T) string { return "sqlite:" + filepath.Join(t.TempDir(), "pubsub.db") }

func TestOpen(t *testing.T) {
	assert.True(t, open(t, "memory:").Info().Volatile)

	dir := t.TempDir()
	t.Chdir(dir)
	for url, name := range map[string]string{"sqlite:a.db": "a.db", "SQLite:B.db": "B.db", "sqlite:" + dir + "/c.db": "c.db"} {
		s := open(t, url)
		assert.False(t, s.Info().Volatile)
		assert.NotImplements(t, (*pubsub.Watcher)(nil), s)
		assert.FileExists(t, filepath.Join(dir, name))
	}
}

func TestOpenSaysWhatToChange(t *testing.T) {
	t.Chdir(t.TempDir())
	for url, advice := range map[string]string{
		"":                                  "use memory:, sqlite:PATH or postgres://",
		"memory":                            "use memory:",
		"memory:x":                          "nothing may follow",
		"sqlite:":                           "name a file",
		"sqlite::memory:":                   `use "memory:"`,
		"sqlite://pubsub.db":                `leave out the "//"`,
		"sqlite:absent/pubsub.db":           "folder must exist",
		"mysql://u:secret@127.0.0.1/db":     `unknown scheme "mysql:"`,
		"host=127.0.0.1 password=secret":    "no scheme",
		"postgres://u:secret%@127.0.0.1/db": "percent-encoded",
		"postgresql:secret":                 "write postgres://",
	} {
		s, err := store.Open(t.Context(), url)
		require.ErrorContains(t, err, advice, url)
		assert.NotContains(t, err.Error(), "secret")
		assert.Equal(t, store.Store(nil), s)
	}
}

// fill gives a store more nodes, items and records than Copy takes at a time.
func fill(t *testing.T, s pubsub.Store) {
	for i := range 300 {
		require.NoError(t, workload.Publish(t.Context(), s, workload.Key(fmt.Sprint(i)), 2, i%3))
	}
	for range 2 {
		require.NoError(t, workload.Publish(t.Context(), s, workload.Key("large"), 128, 128))
	}
	require.NoError(t, workload.Update(t.Context(), s, workload.Key(""), func(n pubsub.Node) error {
		for key := "\xff"; len(key) < 100; key += "\x00" { // each is the last one's successor
			require.NoError(t, n.PutRecord("a", pubsub.Record{Key: key, Value: key}))
		}
		require.NoError(t, n.PutRecord("b", pubsub.Record{Key: "k"}))
		require.NoError(t, n.PutItem(pubsub.Item{ID: "i", Revision: 1 << 60, Label: "label", Published: time.Unix(5, 1000)}))
		return n.SetState(pubsub.State{Revision: 1 << 60, Items: 1, Due: time.Unix(7, 0), Config: "\x00c", Data: "\xffd"})
	}))
}

// dump lists everything in a store.
func dump(t *testing.T, s pubsub.Store) (lines []string) {
	const all = 1 << 20
	add := func(v any, err error) {
		require.NoError(t, err)
		lines = append(lines, fmt.Sprintf("%+v", v))
	}
	due, _, err := s.Due(t.Context(), all)
	add(due, err)
	keys, err := s.Keys(t.Context(), pubsub.NodeKey{}, all)
	add(keys, err)
	require.NoError(t, s.View(t.Context(), func(tx pubsub.StoreTx) error {
		for _, key := range keys {
			n, err := tx.Node(key)
			require.NoError(t, err)
			state, _, err := n.State()
			add(state, err)
			add(n.Items(pubsub.ItemQuery{Limit: all}))
			spaces, err := n.Spaces()
			add(spaces, err)
			for _, space := range spaces {
				add(n.Records(space, pubsub.RecordQuery{Limit: all}))
			}
		}
		return nil
	}))
	return lines
}

// copyThrough copies a filled store to each of the others in turn.
func copyThrough(t *testing.T, urls ...string) {
	src := open(t, "memory:")
	fill(t, src)
	want := dump(t, src)
	for _, url := range urls {
		dst := open(t, url)
		require.NoError(t, store.Copy(t.Context(), dst, src))
		require.Equal(t, want, dump(t, dst))
		src = dst
	}
}

func TestCopy(t *testing.T) { copyThrough(t, sqliteURL(t), "memory:") }

func TestCopyRefusals(t *testing.T) {
	src, dst := open(t, "memory:"), open(t, "memory:")
	fill(t, src)

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	require.ErrorIs(t, store.Copy(ctx, dst, src), context.Canceled)

	require.NoError(t, workload.Publish(t.Context(), dst, workload.Key("other"), 1, 1))
	want := dump(t, dst)
	require.ErrorIs(t, store.Copy(t.Context(), dst, src), store.ErrNotEmpty)
	require.ErrorIs(t, store.Copy(t.Context(), dst, dst), store.ErrNotEmpty)
	assert.Equal(t, want, dump(t, dst))
}
