package sqlite

import (
	"context"
	"os"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/workload"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/contract"
)

// outsider is a connection that the store does not know of, which has run a script.
func outsider(t *testing.T, s *Store, script string) *conn {
	c, err := dial(s.path, "rw", script)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, c.close()) })
	return c
}

func TestRemovedFilesStopTheStore(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("open files cannot be removed")
	}
	for name, spoil := range map[string]func(path string) error{
		"the file":  os.Remove,
		"the log":   func(path string) error { return os.Remove(path + "-wal") },
		"moved":     func(path string) error { return os.Rename(path, path+".old") },
		"exchanged": func(path string) error { return os.Rename(open(t, tempPath(t)).path, path) },
	} {
		s := open(t, tempPath(t))
		require.NoError(t, publish(t.Context(), s))
		require.NoError(t, spoil(s.path))
		require.ErrorIs(t, publish(t.Context(), s), contract.ErrRemoved, name)
		_, err := s.Keys(t.Context(), pubsub.NodeKey{}, 1)
		require.ErrorIs(t, err, contract.ErrRemoved, name)
		require.NoError(t, s.Close())
		if name == "the log" {
			assert.Positive(t, revision(t, open(t, s.path)), "closing saves what was acknowledged")
		}
	}

	s := open(t, tempPath(t))
	require.NoError(t, publish(t.Context(), s))
	require.NoError(t, os.Remove(s.path+"-shm"))
	_, _, err := s.Usage(t.Context())
	require.ErrorIs(t, err, contract.ErrRemoved)
}

func TestLongReaderIsNotWaitedForAtEachUpdate(t *testing.T) {
	s := open(t, tempPath(t))
	s.maxLog = 1 << 20
	require.NoError(t, publish(t.Context(), s))
	reader := outsider(t, s, `BEGIN; SELECT count(*) FROM pubsubx_items`)
	waits := map[int64]bool{}
	for range 150 {
		require.NoError(t, publish(t.Context(), s))
		waits[s.room.trimAt] = true
	}
	assert.Greater(t, len(waits), 1)
	assert.Less(t, len(waits), 20)

	require.NoError(t, reader.Exec(`COMMIT`))
	for range 30 {
		require.NoError(t, publish(t.Context(), s))
	}
	_, log := s.files.sizes()
	assert.Less(t, log, s.maxLog)
}

func TestWaitForALockHeedsItsContext(t *testing.T) {
	s := open(t, tempPath(t))
	require.NoError(t, publish(t.Context(), s))
	locker := outsider(t, s, `BEGIN IMMEDIATE`)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	require.ErrorIs(t, s.Probe(ctx), context.DeadlineExceeded)
	assert.Equal(t, 1, revision(t, s))
	require.NoError(t, locker.Exec(`COMMIT`))
	require.NoError(t, s.Probe(t.Context()))
}

func TestAlone(t *testing.T) {
	s := open(t, tempPath(t))
	other := open(t, s.path)
	require.NoError(t, publish(t.Context(), s))
	require.Equal(t, 1, revision(t, other))
	require.ErrorIs(t, s.Alone(t.Context()), contract.ErrInUse)
	require.NoError(t, other.Close())
	require.NoError(t, s.Alone(t.Context()))
	require.NoError(t, publish(t.Context(), s))
}

func TestSharedHearsOfOthersAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, tempPath(t))
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		heard := make(chan pubsub.NodeKey, 8)
		go Shared{s}.Watch(ctx, func(k pubsub.NodeKey) { heard <- k })
		for _, writer := range []*Store{open(t, s.path), s} {
			synctest.Wait()
			hints := len(heard)
			require.NoError(t, workload.Publish(ctx, writer, key, 10, 1))
			time.Sleep(2 * pollInterval)
			synctest.Wait()
			assert.Equal(t, writer != s, len(heard) > hints)
		}
	})
}
