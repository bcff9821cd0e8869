//go:build unix

package store_test

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/internal/test/workload"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store"
	"github.com/pubsubx/pubsubx/store/memory"
)

func openURL(t *testing.T, url string) store.Store {
	s, err := store.Open(t.Context(), url)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}

func revisions(t *testing.T, s pubsub.Store, keys ...pubsub.NodeKey) (all []uint64) {
	for _, key := range keys {
		state, _, err := workload.Read(t.Context(), s, key, 1)
		require.NoError(t, err)
		all = append(all, state.Revision)
	}
	return all
}

func TestBackupUnderLoad(t *testing.T) {
	for name, url := range map[string]func(*testing.T) string{
		"SQLite":     func(t *testing.T) string { return "sqlite:" + filepath.Join(t.TempDir(), "pubsub.db") },
		"PostgreSQL": func(t *testing.T) string { return testenv.StartPostgres(t).URL() },
	} {
		t.Run(name, func(t *testing.T) {
			ctx, url, dir := t.Context(), url(t), t.TempDir()
			live, path := openURL(t, url), filepath.Join(dir, "back up?.db")
			// More nodes than are copied at a time, which every update raises together.
			var keys []pubsub.NodeKey
			for i := range 300 {
				keys = append(keys, workload.Key(strconv.Itoa(1000+i)))
			}
			raise := func() error {
				return live.Update(ctx, keys, func(tx pubsub.StoreTx) (err error) {
					for _, key := range keys {
						n, nodeErr := tx.Node(key)
						if nodeErr != nil {
							return nodeErr
						}
						state, _, _ := n.State()
						err = errors.Join(err, n.SetState(pubsub.State{Revision: state.Revision + 1}))
					}
					return err
				})
			}
			require.NoError(t, errors.Join(raise(), workload.Publish(ctx, live, workload.Key("items"), 1000, 500)))
			loading, stop := context.WithCancel(ctx)
			var load errgroup.Group
			load.Go(func() (err error) {
				for err == nil && loading.Err() == nil {
					err = raise()
				}
				return err
			})
			err := store.Backup(ctx, openURL(t, url), path)
			stop()
			require.NoError(t, errors.Join(err, load.Wait()))
			require.ErrorIs(t, store.Backup(ctx, live, path), fs.ErrExist)

			backup := openURL(t, "sqlite:"+path)
			ends := revisions(t, backup, keys[0], keys[len(keys)-1], pubsub.NodeKey{})
			assert.Equal(t, ends[0], ends[1], "it is of one moment")
			assert.Zero(t, ends[2])
			_, items, err := workload.Read(ctx, backup, workload.Key("items"), 1000)
			require.NoError(t, err)
			assert.Len(t, items, 500)
			entries, err := os.ReadDir(dir)
			require.NoError(t, err)
			require.Len(t, entries, 1)
			info, err := entries[0].Info()
			require.NoError(t, err)
			assert.EqualValues(t, 0o600, info.Mode().Perm())

			require.NoError(t, backup.Update(ctx, nil, func(pubsub.StoreTx) error { return nil }))
			floor := revisions(t, backup, pubsub.NodeKey{})
			assert.NotZero(t, floor[0], "the first update begins an epoch")
			require.NoError(t, backup.Update(ctx, nil, func(pubsub.StoreTx) error { return nil }))
			moved := memory.New()
			require.NoError(t, store.Copy(ctx, moved, backup))
			assert.Equal(t, floor, revisions(t, moved, pubsub.NodeKey{}), "once, and a copy keeps it")
		})
	}
}

func TestFailedBackupLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	require.ErrorIs(t, store.Backup(t.Context(), memory.New(), filepath.Join(dir, "b.db")), errors.ErrUnsupported)
	require.ErrorContains(t, store.Backup(t.Context(), memory.New(), filepath.Join(dir, "absent", "b.db")), "its folder must exist")
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Empty(t, entries)
}
