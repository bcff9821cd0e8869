//go:build unix

package reliability

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

func TestRemovedFilesStopTheDaemon(t *testing.T) {
	t.Parallel()
	board, path := startSwitchboard(t), sqlitePath(t)
	d := startPubsubd(t, board, "sqlite:"+path)
	startWatched(t, board)
	require.NoError(t, os.RemoveAll(filepath.Dir(path)))
	assert.Equal(t, 1, d.Wait(t))
	assert.Contains(t, d.Log(), "removed or replaced")
	assert.Contains(t, d.Log(), path)
}

func TestTwoInstancesOnOneFile(t *testing.T) {
	t.Parallel()
	ctx, url := t.Context(), "sqlite:"+sqlitePath(t)
	doomedBoard, board := startSwitchboard(t), startSwitchboard(t)
	doomed := startPubsubd(t, doomedBoard, url)
	startPubsubd(t, board, url)

	// A link on one instance carries what is published through the other.
	w := startWatched(t, board)
	_, err := doomedBoard.login(t, "owner").Node(serviceJID, "n").Publish(ctx, noteItem("across"))
	require.NoError(t, err)
	assert.Equal(t, "across", w.feed().Fields[0].ID)

	jobs := doomedBoard.login(t, "owner").Node(serviceJID, "jobs")
	require.NoError(t, queue.Manager{Node: jobs}.Create(ctx, queue.Policy{LockTimeout: time.Second, MaxAttempts: 1}))
	_, err = jobs.Subscribe(ctx, wire.IntField(queue.FieldRequests, 1))
	require.NoError(t, err)
	_, err = jobs.Publish(ctx, noteItem("job"))
	require.NoError(t, err)
	doomed.Kill()
	heir := queue.Manager{Node: w.Client().Node(serviceJID, "jobs")}
	require.Eventually(t, func() bool {
		stats, err := heir.Stats(ctx)
		return err == nil && stats.Parked == 1
	}, patience/3, 10*tick, "a service that is alone looks only once a minute")
}

func TestCommandsRefuseALiveStore(t *testing.T) {
	t.Parallel()
	for name, url := range map[string]func(*testing.T) string{
		"SQLite":     func(t *testing.T) string { return "sqlite:" + sqlitePath(t) },
		"PostgreSQL": func(t *testing.T) string { return testenv.StartPostgres(t).URL() },
	} {
		t.Run(name, func(t *testing.T) {
			board, url, target := startSwitchboard(t), url(t), sqlitePath(t)
			d := startPubsubd(t, board, url)
			startWatched(t, board)
			for _, args := range [][]string{{"restored", url}, {"copy", url, "sqlite:" + target}} {
				command := testenv.RunPubsubd(t, nil, args...)
				assert.Equal(t, 1, command.Wait(t))
				assert.Contains(t, command.Log(), "stop every pubsubd")
			}
			assert.NoFileExists(t, target)
			d.Kill()
			runCommand(t, "restored", url)
		})
	}
}
