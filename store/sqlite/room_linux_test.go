package sqlite

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/internal/test/workload"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/internal/contract"
)

const smallDisk = 8 << 20

// add puts count items of a size into the node, in one update.
func add(t *testing.T, s *Store, count, size int) error {
	return workload.Update(t.Context(), s, key, func(n pubsub.Node) error {
		state, _, _ := n.State()
		first := state.Revision + 1
		state.Revision += uint64(count)
		err := n.SetState(state)
		for r := first; r <= state.Revision && err == nil; r++ {
			err = n.PutItem(pubsub.Item{ID: strconv.FormatUint(r, 10), Revision: r, Payload: wire.Raw(strings.Repeat("x", size))})
		}
		return err
	})
}

func TestLogFitsASmallDisk(t *testing.T) {
	for _, size := range []int{1 << 20, smallDisk} {
		s := open(t, filepath.Join(testenv.SmallDisk(t, size), "pubsub.db"))
		for range 500 {
			require.NoError(t, workload.Publish(t.Context(), s, key, 1, 1))
		}
	}
}

func TestRemovalsWorkOnAFullDisk(t *testing.T) {
	for name, c := range map[string]struct {
		count, size int
		outsider    bool
	}{
		"small items": {200, 10, false}, "items of half a page": {20, 2100, false}, "large items": {1, 200 << 10, false},
		"huge updates": {8, 200 << 10, false}, "filled by another program": {100, 1000, true},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, dir := t.Context(), testenv.SmallDisk(t, smallDisk)
			s := open(t, filepath.Join(dir, "pubsub.db"))
			var err error
			for i := 0; err == nil; i++ {
				if err = add(t, s, c.count, c.size); c.outsider && i == 15 {
					require.NoError(t, err)
					testenv.FillDisk(t, dir)
				}
			}
			require.ErrorIs(t, err, contract.ErrFull)
			if c.count*c.size < 1<<20 {
				require.ErrorIs(t, s.Probe(ctx), contract.ErrFull)
			}
			size, _, err := s.Usage(ctx)
			require.NoError(t, err)
			assert.Greater(t, size, int64(smallDisk/6))

			for _, remove := range []func(pubsub.Node) error{
				func(n pubsub.Node) error { return n.DeleteItem("1") }, pubsub.Node.ClearItems, pubsub.Node.Drop,
			} {
				require.NoError(t, workload.Update(ctx, s, key, remove))
			}
			require.NoError(t, s.Probe(ctx))
			require.NoError(t, add(t, s, 1, c.size))
			entries, err := os.ReadDir(dir)
			require.NoError(t, err)
			for _, e := range entries {
				assert.NotContains(t, e.Name(), "reserve")
			}
		})
	}
}

func TestOpenOnAFullDisk(t *testing.T) {
	dir := testenv.SmallDisk(t, smallDisk)
	path := filepath.Join(dir, "pubsub.db")
	s := open(t, path)
	require.NoError(t, publish(t.Context(), s))
	require.NoError(t, s.Close())
	filler := testenv.FillDisk(t, dir)
	for _, path := range []string{path, filepath.Join(dir, "new.db")} {
		_, err := Open(t.Context(), path)
		require.ErrorIs(t, err, contract.ErrFull)
		require.ErrorContains(t, err, dir)
	}
	require.NoError(t, os.Remove(filler))
	assert.Equal(t, 1, revision(t, open(t, path)))
}

func TestLongReaderCannotFillTheDisk(t *testing.T) {
	s := open(t, filepath.Join(testenv.SmallDisk(t, smallDisk), "pubsub.db"))
	require.NoError(t, add(t, s, 1, 1))
	reader := outsider(t, s, `BEGIN; SELECT count(*) FROM pubsubx_items`)
	var err error
	for err == nil {
		err = add(t, s, 1, 1000)
	}
	require.ErrorIs(t, err, contract.ErrFull)
	require.NoError(t, workload.Update(t.Context(), s, key, func(n pubsub.Node) error { return n.DeleteItem("1") }))
	require.NoError(t, reader.Exec(`COMMIT`))
	require.NoError(t, add(t, s, 1, 1000))
}
