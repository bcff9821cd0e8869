//go:build unix

package reliability

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

// watched is a topic that holds the item "before", with a subscriber of each kind.
type watched struct {
	*client.Node
	events *client.Events
	feed   func() gap.Event
}

func startWatched(t *testing.T, s server) watched {
	w := watched{Node: s.login(t, "owner").Node(serviceJID, "n")}
	require.NoError(t, w.Create(t.Context(), wire.IntField(gap.FieldJournal, 100)))
	reader := s.login(t, "reader").Node(serviceJID, "n")
	w.events, w.feed = reader.Events(), follow(t, reader.Client(), "n", nil)
	_, err := reader.Subscribe(t.Context())
	require.NoError(t, err)
	require.Equal(t, gap.Started, w.feed().Kind)
	w.publishAndHear(t, "before")
	return w
}

// publishAndHear publishes, which must be the next thing that each subscriber hears of.
func (w watched) publishAndHear(t *testing.T, id string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	_, err := w.Publish(ctx, noteItem(id))
	require.NoError(t, err)
	event, err := w.events.Next(ctx)
	require.NoError(t, err)
	require.Len(t, event.Items, 1)
	assert.Equal(t, id, event.Items[0].ID)
	assert.Equal(t, id, w.feed().Fields[0].ID)
}

func requireWait(t *testing.T, err error) {
	t.Helper()
	var refusal *wire.Error
	require.ErrorAs(t, err, &refusal)
	require.Equal(t, wire.Wait, refusal.Type, "%v", err)
}

// outage has the store fail from spoil until mend.
func (w watched) outage(t *testing.T, readable bool, spoil, mend func()) {
	spoil()
	_, err := w.Publish(t.Context(), noteItem("during"))
	requireWait(t, err)
	if _, err = w.Item(t.Context(), "before"); readable {
		require.NoError(t, err)
	} else {
		requireWait(t, err)
	}
	mend()
	w.publishAndHear(t, "after")
	assert.Equal(t, map[string]string{"before": "before", "after": "after"}, contents(t, w.Node))
}

func TestSQLiteFaults(t *testing.T) {
	t.Parallel()
	t.Run("full", func(t *testing.T) {
		_, err := exec.LookPath("prlimit")
		testenv.Need(t, err == nil, "prlimit is not installed")
		board := startSwitchboard(t)
		d := startPubsubd(t, board, "sqlite:"+sqlitePath(t))
		limit := func(size string) func() {
			return func() {
				out, err := exec.Command("prlimit", fmt.Sprint("--pid=", d.PID()), "--fsize="+size+":").CombinedOutput()
				require.NoError(t, err, "%s", out)
			}
		}
		startWatched(t, board).outage(t, true, limit("0"), limit("unlimited"))
	})
	// Rights are checked when a file is opened, so this one is read-only from the start.
	t.Run("read-only", func(t *testing.T) {
		dir, err := os.MkdirTemp("", "pubsubx-") //nolint:usetesting // another user cannot enter t.TempDir
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, os.RemoveAll(dir)) })
		var user *syscall.Credential
		if os.Geteuid() == 0 { // who may write to anything
			const nobody = 65534
			user = &syscall.Credential{Uid: nobody, Gid: nobody}
			require.NoError(t, os.Chown(dir, nobody, nobody))
		}
		binary, path := filepath.Join(dir, "pubsubd"), filepath.Join(dir, "pubsub.db")
		require.NoError(t, os.Rename(testenv.BuildPubsubd(t), binary))
		require.NoError(t, os.Chmod(binary, 0o755))
		board := startSwitchboard(t)
		start := func() *testenv.Process {
			cmd := exec.Command(binary, pubsubdArgs(board, "sqlite:"+path)...)
			cmd.Env, cmd.SysProcAttr = pubsubdEnv, &syscall.SysProcAttr{Credential: user}
			p := testenv.StartProcess(t, cmd)
			p.WaitLog(t, testenv.PubsubdConnected, 1)
			return p
		}
		chmod := func(mode os.FileMode) {
			files, _ := filepath.Glob(path + "*")
			for _, file := range files {
				require.NoError(t, os.Chmod(file, mode))
			}
		}
		first := start()
		startWatched(t, board).outage(t, true, func() {
			require.Zero(t, first.Terminate(t))
			chmod(0o400)
			start()
		}, func() { chmod(0o600) })
	})
	t.Run("locked by another process", func(t *testing.T) {
		board, url := startSwitchboard(t), "sqlite:"+sqlitePath(t)
		startPubsubd(t, board, url)
		w, other := startWatched(t, board), openStore(t, url)
		var release func()
		w.outage(t, true, func() {
			held := make(chan struct{})
			release = background(t, func(ctx context.Context) {
				_ = other.Update(ctx, nil, func(pubsub.StoreTx) error {
					close(held)
					<-ctx.Done()
					return ctx.Err()
				})
			})
			<-held
		}, func() { release() })
	})
}

// setting changes one of the server's, and waits until new sessions have it. By then
// the signal has gone to the old ones.
func setting(t *testing.T, pg *testenv.Postgres, name, value string) func() {
	return func() {
		pg.SQL(t, fmt.Sprintf("ALTER SYSTEM SET %s = '%s'", name, value))
		pg.SQL(t, "SELECT pg_reload_conf()")
		for start := time.Now(); pg.SQL(t, "SHOW "+name) != value; {
			require.Less(t, time.Since(start), patience)
		}
	}
}

func TestPostgreSQLFaults(t *testing.T) {
	t.Parallel()
	pg := testenv.StartPostgres(t)
	start := func(t *testing.T, url string) watched {
		board := startSwitchboard(t)
		startPubsubd(t, board, url)
		return startWatched(t, board)
	}
	t.Run("down", func(t *testing.T) {
		start(t, pg.NewURL(t)).outage(t, false, func() { pg.Stop(t) }, func() { pg.Start(t) })
	})
	t.Run("read-only", func(t *testing.T) {
		const name = "default_transaction_read_only"
		start(t, pg.NewURL(t)).outage(t, true, setting(t, pg, name, "on"), setting(t, pg, name, "off"))
	})
	// A test cannot mount a small disk, so a trigger raises that error, at the commit.
	t.Run("full", func(t *testing.T) {
		url := pg.NewURL(t)
		_, schema, _ := strings.Cut(url, "search_path=")
		sql := func(text string) func() { return func() { pg.SQL(t, "SET search_path = "+schema+"; "+text) } }
		start(t, url).outage(t, true, sql(`
			CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
			CREATE CONSTRAINT TRIGGER no_room AFTER INSERT ON pubsubx_items INITIALLY DEFERRED
				FOR EACH ROW EXECUTE FUNCTION no_room()`), sql(`DROP FUNCTION no_room CASCADE`))
	})
	// The server commits, and then waits for a standby that does not exist.
	t.Run("a commit whose outcome is unknown", func(t *testing.T) {
		w, ctx := start(t, pg.NewURL(t)+"&query_timeout=2s"), t.Context()
		mirror := seq.NewMirror(w.Node)
		require.NoError(t, mirror.Sync(ctx))

		setting(t, pg, "synchronous_standby_names", "nobody")()
		var err error
		var id string
		for i := 0; err == nil; i++ { // the setting takes a moment to bite
			id = fmt.Sprint("unsure", i)
			if _, err = cap.Publish(ctx, w.Node, noteItem(id), cap.IfItem(cap.Absent)); err == nil {
				_, _ = w.events.Next(ctx)
				w.feed()
			}
		}
		requireWait(t, err)
		setting(t, pg, "synchronous_standby_names", "")()

		_, err = cap.Publish(ctx, w.Node, noteItem(id), cap.IfItem(cap.Absent))
		require.ErrorIs(t, err, wire.Conflict, "it took effect, and a conditional repeat does not apply it twice")
		assert.Equal(t, id, w.feed().Fields[0].ID, "a link is fed from the store")
		w.publishAndHear(t, "after") // so there was no XEP-0060 event
		require.NoError(t, mirror.Sync(ctx))
		assert.Contains(t, mirrored(mirror), id)
	})
}
