package sqlite

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/pubsubx/pubsubx/internal/test/workload"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
	"github.com/pubsubx/pubsubx/store/storetest"
)

var key = workload.Key("node")

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func tempPath(t testing.TB) string { return filepath.Join(t.TempDir(), "pubsub.db") }

func open(t testing.TB, path string) *Store {
	t.Helper()
	s, err := Open(t.Context(), path)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}

func publish(ctx context.Context, s *Store) error { return workload.Publish(ctx, s, key, 1<<20, 1) }

// revision returns the node's revision, having checked its items against it.
func revision(t *testing.T, s *Store) int {
	t.Helper()
	state, items, err := workload.Read(t.Context(), s, key, 1<<20)
	require.NoError(t, err)
	require.Len(t, items, int(state.Revision))
	return len(items)
}

// onWriter runs a statement on the store's writing connection, and returns the
// last integer that it yields.
func onWriter(t *testing.T, s *Store, stmt string) (value int64) {
	t.Helper()
	c, err := s.writer.get(t.Context())
	require.NoError(t, err)
	defer s.writer.put(c)
	require.NoError(t, c.Query(stmt, func(r sqlstore.Row) error {
		value = r.Int(0)
		return nil
	}))
	return value
}

func TestContract(t *testing.T) {
	storetest.Run(t, storetest.Factory{
		New: func(t *testing.T) pubsub.Store { return open(t, tempPath(t)) },
		Reopen: func(t *testing.T, s pubsub.Store) pubsub.Store {
			require.NoError(t, s.(*Store).Close())
			return open(t, s.(*Store).path)
		},
		Peer: func(t *testing.T, s pubsub.Store) pubsub.Store { return open(t, s.(*Store).path) },
	})
}

func TestSettings(t *testing.T) {
	s := open(t, tempPath(t))
	assert.EqualValues(t, 2, onWriter(t, s, `PRAGMA synchronous`), "FULL")
	assert.EqualValues(t, 1, onWriter(t, s, `SELECT journal_mode = 'wal' FROM pragma_journal_mode`))
	assert.EqualValues(t, 0x50534258, onWriter(t, s, `PRAGMA application_id`))
	assert.EqualValues(t, 1, onWriter(t, s, `PRAGMA user_version`))
	if runtime.GOOS != "windows" {
		info, err := os.Stat(s.path)
		require.NoError(t, err)
		assert.EqualValues(t, 0o600, info.Mode().Perm())
	}
}

// files returns the contents of a folder, but for SQLite's shared memory.
func files(t *testing.T, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	found := map[string]string{}
	for _, e := range entries {
		if !strings.HasSuffix(e.Name(), "-shm") {
			data, err := os.ReadFile(filepath.Join(dir, e.Name()))
			require.NoError(t, err)
			found[e.Name()] = string(data)
		}
	}
	return found
}

func TestRefusalLeavesTheFileUntouched(t *testing.T) {
	database := func(t *testing.T, path, script string) *conn {
		require.NoError(t, os.WriteFile(path, nil, 0o600))
		c, err := dial(path, "rw", script)
		require.NoError(t, err)
		return c
	}
	script := func(script string) func(*testing.T, string) {
		return func(t *testing.T, path string) { require.NoError(t, database(t, path, script).close()) }
	}
	text := func(text string) func(*testing.T, string) {
		return func(t *testing.T, path string) { require.NoError(t, os.WriteFile(path, []byte(text), 0o600)) }
	}
	for name, c := range map[string]struct {
		make func(t *testing.T, path string)
		want error
	}{
		"text":           {text(strings.Repeat("not a database\n", 100)), ErrForeign},
		"one byte":       {text("x"), ErrForeign},
		"tables":         {script(`CREATE TABLE t (x)`), ErrForeign},
		"tables in WAL":  {script(`PRAGMA journal_mode = WAL; CREATE TABLE t (x)`), ErrForeign},
		"application id": {script(`PRAGMA application_id = 7`), ErrForeign},
		"log of a crash": {func(t *testing.T, path string) {
			live := tempPath(t)
			c := database(t, live, `PRAGMA journal_mode = WAL; CREATE TABLE t (x)`)
			defer c.close()
			require.NoError(t, os.CopyFS(filepath.Dir(path), os.DirFS(filepath.Dir(live))))
		}, ErrForeign},
		"newer": {func(t *testing.T, path string) {
			s := open(t, path)
			onWriter(t, s, `PRAGMA user_version = 2`)
			require.NoError(t, s.Close())
		}, ErrNewer},
	} {
		t.Run(name, func(t *testing.T) {
			path := tempPath(t)
			c.make(t, path)
			before := files(t, filepath.Dir(path))
			_, err := Open(t.Context(), path)
			require.ErrorIs(t, err, c.want)
			require.ErrorContains(t, err, "pubsub.db")
			assert.Equal(t, before, files(t, filepath.Dir(path)))
		})
	}
}

func TestPaths(t *testing.T) {
	names := []string{"a b.db", "a#b", "a%41", "a&b=c", "it's", "\u00fc\U0001f600"}
	if runtime.GOOS != "windows" {
		names = append(names, "a?mode=memory", ":memory:", "file:a", `a\b`, "a\nb")
	}
	for _, name := range names {
		dir := t.TempDir()
		t.Chdir(dir)
		s := open(t, name)
		t.Chdir(t.TempDir())
		require.NoError(t, publish(t.Context(), s), name)
		require.NoError(t, s.Close())
		found := files(t, dir)
		assert.Len(t, found, 1, name)
		assert.Contains(t, found[name], "author@example.org", name)
	}

	for path, advice := range map[string]string{
		"":          "name a file",
		t.TempDir(): "it is a folder",
		filepath.Join(t.TempDir(), "absent", "pubsub.db"): "its folder must exist",
	} {
		_, err := Open(t.Context(), path)
		assert.ErrorContains(t, err, advice)
	}
}

func TestOpenTogether(t *testing.T) {
	for range 5 {
		path := tempPath(t)
		var g errgroup.Group
		for range 4 {
			g.Go(func() error {
				s, err := Open(t.Context(), path)
				if err != nil {
					return err
				}
				return errors.Join(publish(t.Context(), s), s.Close())
			})
		}
		require.NoError(t, g.Wait())
		assert.Equal(t, 4, revision(t, open(t, path)))
	}
}

func TestClose(t *testing.T) {
	s := open(t, tempPath(t))
	require.NoError(t, publish(t.Context(), s))
	require.Equal(t, 1, revision(t, s))
	require.NoError(t, s.Close())
	assert.Len(t, files(t, filepath.Dir(s.path)), 1, "the log is folded into the file")
	require.ErrorIs(t, publish(t.Context(), s), errClosed)
	_, err := s.Keys(t.Context(), pubsub.NodeKey{}, 1)
	require.ErrorIs(t, err, errClosed)
}

// SQLite rolls back by itself when it is full. A write after that would be
// committed on its own.
func TestIgnoredFailureFailsTheUpdate(t *testing.T) {
	s := open(t, tempPath(t))
	require.NoError(t, publish(t.Context(), s))
	onWriter(t, s, `PRAGMA max_page_count = 20`)
	err := workload.Update(t.Context(), s, key, func(n pubsub.Node) error {
		require.Error(t, n.PutItem(pubsub.Item{ID: "large", Revision: 2, Payload: wire.Raw(strings.Repeat("x", 1<<20))}))
		require.Error(t, n.PutItem(pubsub.Item{ID: "small", Revision: 3}))
		return nil
	})
	assert.Equal(t, sqlite3.SQLITE_FULL, code(err))
	assert.Equal(t, 1, revision(t, s))
}

func TestLogIsBoundedUnderOverlappingViews(t *testing.T) {
	s := open(t, tempPath(t))
	s.maxLog = 1 << 20
	ctx, stop := context.WithCancel(t.Context())
	var readers errgroup.Group
	for range 2 {
		readers.Go(func() (err error) {
			for ctx.Err() == nil && err == nil {
				err = s.View(t.Context(), func(pubsub.StoreTx) error {
					time.Sleep(2 * time.Millisecond)
					return nil
				})
			}
			return err
		})
	}
	defer func() {
		stop()
		assert.NoError(t, readers.Wait())
	}()
	var peak int64
	for range 100 {
		require.NoError(t, workload.Publish(ctx, s, key, 1000, 100))
		info, err := os.Stat(s.path + "-wal")
		require.NoError(t, err)
		peak = max(peak, info.Size())
	}
	assert.Less(t, peak, 5*s.maxLog)
}

func TestVirtualTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, tempPath(t))
		go func() {
			assert.NoError(t, workload.Update(t.Context(), s, key, func(n pubsub.Node) error {
				time.Sleep(time.Minute)
				return n.SetState(pubsub.State{Due: time.Now().Add(time.Hour)})
			}))
		}()
		synctest.Wait()
		require.NoError(t, publish(t.Context(), s)) // waits out the minute

		_, wait, err := s.Due(t.Context(), 1)
		require.NoError(t, err)
		require.Equal(t, time.Hour, wait)
		time.Sleep(wait)
		due, _, err := s.Due(t.Context(), 1)
		require.NoError(t, err)
		assert.Equal(t, []pubsub.NodeKey{key}, due)
	})
}

func BenchmarkStore(b *testing.B) {
	workload.Benchmark(b, func(b *testing.B) pubsub.Store { return open(b, tempPath(b)) })
}
