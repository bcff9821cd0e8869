//go:build unix

package reliability

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
)

// The procedures are those of docs/operating.md.

func TestRestoreSQLite(t *testing.T) {
	t.Parallel()
	_, err := exec.LookPath("sqlite3")
	testenv.Need(t, err == nil, "sqlite3 is not installed")
	run := func(t *testing.T, renew bool) []string {
		path, backup := sqlitePath(t), sqlitePath(t)
		return misledByRestore(t, "sqlite:"+path, renew, func() {
			out, err := exec.Command("sqlite3", path, fmt.Sprintf(".backup %q", backup)).CombinedOutput()
			require.NoError(t, err, "%s", out)
		}, func() {
			require.NoError(t, os.Rename(backup, path))
			require.NoError(t, os.RemoveAll(path+"-wal"))
			require.NoError(t, os.RemoveAll(path+"-shm"))
		})
	}
	assert.Empty(t, run(t, true))
	t.Run("the control, without pubsubd restored", func(t *testing.T) {
		assert.Equal(t, []string{"item mirror", "node mirror", "cap writer", "gap subscriber"}, run(t, false))
	})
}

func copyFile(t *testing.T, dst, src string) {
	data, err := os.ReadFile(src)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(dst, data, 0o600))
}

// The killed service's log stays where it is.
func TestRestoreOurBackup(t *testing.T) {
	t.Parallel()
	path, backup := sqlitePath(t), sqlitePath(t)
	assert.Empty(t, misledByRestore(t, "sqlite:"+path, false,
		func() { runCommand(t, "backup", "sqlite:"+path, backup) }, func() { copyFile(t, path, backup) }))
}

func TestRestorePostgreSQL(t *testing.T) {
	t.Parallel()
	pg := testenv.StartPostgres(t)
	t.Run("pg_dump", func(t *testing.T) {
		assert.Empty(t, misledByRestore(t, pg.URL(), false,
			func() { pg.Run(t, "pg_dump", "--format=custom", "--file=backup", pg.URL()) },
			func() { pg.Run(t, "pg_restore", "--clean", "--single-transaction", "--dbname="+pg.URL(), "backup") }))
	})
	t.Run("pubsubd backup", func(t *testing.T) {
		pg.SQL(t, "CREATE SCHEMA ours")
		url, backup := pg.URL()+"&search_path=ours", sqlitePath(t)
		assert.Empty(t, misledByRestore(t, url, false, func() { runCommand(t, "backup", url, backup) }, func() {
			pg.SQL(t, "DROP SCHEMA ours CASCADE; CREATE SCHEMA ours")
			runCommand(t, "copy", "sqlite:"+backup, url)
		}))
	})
	t.Run("failover", func(t *testing.T) {
		assert.Empty(t, misledByRestore(t, pg.NewURL(t), false, func() { pg.BaseBackup(t, "base") }, func() { pg.GoBack(t, "base", true) }))
	})
}

// misledByRestore has clients learn of changes that a backup lacks. After the restore
// as many other changes are made, which is what could make old numbers look current.
// It returns the clients that are then wrong and do not know it.
func misledByRestore(t *testing.T, url string, renew bool, backUp, restore func()) (misled []string) {
	board, ctx := startSwitchboard(t), t.Context()
	d, owner := startPubsubd(t, board, url), board.login(t, "owner")
	node := owner.Node(serviceJID, "n")
	require.NoError(t, node.Create(ctx, wire.IntField(gap.FieldJournal, 100)))
	change := func(name string) {
		for _, id := range []string{name, "shared"} {
			_, err := node.Publish(ctx, client.Item{ID: id, Payload: note(name)})
			require.NoError(t, err)
		}
		require.NoError(t, owner.Node(serviceJID, name).Create(ctx))
	}
	change("kept")
	backUp()
	change("lost")

	items, nodes := seq.NewMirror(node), seq.NewDiscoMirror(owner.Node(serviceJID, ""))
	require.NoError(t, items.Sync(ctx))
	require.NoError(t, nodes.Sync(ctx))
	stale, err := cap.Get(ctx, node, "shared")
	require.NoError(t, err)
	checkpoint, err := gap.Snapshot(ctx, node)
	require.NoError(t, err)

	d.Kill()
	restore()
	if renew {
		runCommand(t, "restored", url)
	}
	d.Start(t)
	change("new")
	want := map[string]string{"kept": "kept", "new": "new", "shared": "new"}
	require.Equal(t, want, contents(t, node))

	judge := func(who string, right bool) {
		if !right {
			misled = append(misled, who)
		}
	}
	require.NoError(t, items.Sync(ctx))
	judge("item mirror", assert.ObjectsAreEqual(want, mirrored(items)))
	require.NoError(t, nodes.Sync(ctx))
	var names []string
	for _, entry := range nodes.All() {
		names = append(names, entry.Node)
	}
	judge("node mirror", strings.Join(names, " ") == "n kept new")
	_, err = cap.Publish(ctx, node, noteItem("shared"), cap.IfItem(stale.Value))
	judge("cap writer", err != nil && assert.ErrorIs(t, err, wire.Conflict))

	_, err = node.Publish(ctx, noteItem("last"))
	require.NoError(t, err)
	e := follow(t, board.login(t, "subscriber"), "n", checkpoint)()
	var ids []string
	for _, field := range e.Fields {
		ids = append(ids, field.Key())
	}
	judge("gap subscriber", e.Kind == gap.Reset && strings.Join(ids, " ") == "kept new shared last")
	return misled
}

func TestCopyFromSQLiteToPostgreSQL(t *testing.T) {
	t.Parallel()
	pg, board, from := testenv.StartPostgres(t), startSwitchboard(t), "sqlite:"+sqlitePath(t)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	d, l := startPubsubd(t, board, from), startLoad(t, board)

	// Beside the load: a lock that stays held, and a watcher of the service's nodes.
	holder := board.login(t, "holder").Node(serviceJID, "held")
	require.NoError(t, queue.Manager{Node: holder}.Create(ctx, queue.Policy{LockTimeout: time.Hour}))
	_, err := holder.Subscribe(ctx, wire.IntField(queue.FieldRequests, 1))
	require.NoError(t, err)
	_, err = holder.Publish(ctx, noteItem("job"))
	require.NoError(t, err)
	runBot(t, seq.NewDiscoMirror(board.login(t, "watcher").Node(serviceJID, "")).Run)
	l.progress(t, 20)

	require.Zero(t, d.Terminate(t))
	runCommand(t, "copy", from, pg.URL())
	original := dump(t, openStore(t, from))
	require.Equal(t, original, dump(t, openStore(t, pg.URL())))
	extensions := map[string]bool{}
	for _, node := range original {
		for space := range node.Records {
			name, _, _ := strings.Cut(strings.TrimPrefix(space, "x."), ".")
			extensions[name] = true
		}
	}
	for _, name := range []string{"queue", "seq", "gap"} { // cap and caching keep no records
		assert.Contains(t, extensions, name)
	}

	startPubsubd(t, board, pg.URL())
	l.giveUp(t)
	l.progress(t, 10)
	stats, err := queue.Manager{Node: holder}.Stats(ctx)
	require.NoError(t, err)
	assert.Equal(t, 1, stats.Locked)
	l.verify(t)
}
