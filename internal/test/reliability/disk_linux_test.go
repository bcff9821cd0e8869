package reliability

import (
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestAFullDiskHasAWayOut(t *testing.T) {
	t.Parallel()
	ctx, board, dir := t.Context(), startSwitchboard(t), testenv.SmallDisk(t, 8<<20)
	d := startPubsubd(t, board, "sqlite:"+filepath.Join(dir, "pubsub.db"))
	owner := board.login(t, "owner")
	// fill returns a topic, whose journal takes room too, after it has been refused an item.
	fill := func(name string) *client.Node {
		node := owner.Node(serviceJID, name)
		require.NoError(t, node.Create(ctx, wire.IntField(gap.FieldJournal, 1000)))
		for i := 0; ; i++ {
			if _, err := node.Publish(ctx, client.Item{ID: strconv.Itoa(i), Payload: note(strings.Repeat("x", 20_000))}); err != nil {
				requireWait(t, err)
				assert.Greater(t, i, 50)
				return node
			}
		}
	}
	node := fill("purged")
	d.WaitLog(t, "the disk is full", 1)
	require.NoError(t, node.Retract(ctx, "0"))
	require.NoError(t, node.Purge(ctx))
	require.NoError(t, node.Delete(ctx))

	node = fill("deleted")
	d.Kill()
	d.Start(t)
	require.NoError(t, node.Retract(ctx, "0"))
	testenv.FillDisk(t, dir)
	require.NoError(t, node.Retract(ctx, "1"))
	require.NoError(t, node.Delete(ctx))
	_, err := node.Publish(ctx, noteItem("again"))
	require.NoError(t, err)
}
