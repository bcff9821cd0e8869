package integration

import (
	"database/sql"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// get returns the status and the body of a page of the -metrics listener.
func (s stack) get(t *testing.T, path string) string {
	response, err := http.Get("http://" + regexp.MustCompile(`address=(\S+)`).FindStringSubmatch(s.pubsubd.Log())[1] + path)
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return response.Status + "\n" + string(body)
}

// await waits until a page matches each pattern.
func (s stack) await(t *testing.T, path string, patterns ...string) {
	t.Helper()
	deadline := time.Now().Add(30 * time.Second)
	for _, pattern := range patterns {
		for !regexp.MustCompile("(?m)" + pattern).MatchString(s.get(t, path)) {
			require.True(t, time.Now().Before(deadline), "%s never matched %s", path, pattern)
			time.Sleep(100 * time.Millisecond)
		}
	}
}

func (s stack) file(t *testing.T) *sql.DB {
	db, err := sql.Open("sqlite", filepath.Join(s.pubsubd.Dir, "pubsub.db")+"?_pragma=busy_timeout(10000)")
	require.NoError(t, err)
	db.SetMaxOpenConns(1)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

func TestEveryMetricThatIsNamedExists(t *testing.T) {
	ctx, s := startStack(t, "-metrics", "127.0.0.1:0")
	_, err := s.node(t, "bot", "n").Publish(ctx, noteItem("a", ""))
	require.NoError(t, err)
	s.await(t, "/metrics", `^pubsubd_sent_bytes_total [1-9]`, `^pubsubd_store_size_bytes [1-9]`, `^pubsubd_requests_total`, `^pubsubd_sent_stanzas_total`)
	served := s.get(t, "/metrics")
	for _, path := range []string{"../../../cmd/pubsubd/pubsubd-alerts.yml", "../../../docs/operating.md"} {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		names := regexp.MustCompile(`\b(pubsubd_\w+)(?:\{(\w+)=)?`).FindAllStringSubmatch(string(text), -1)
		require.NotEmpty(t, names)
		for _, name := range names {
			assert.Regexp(t, `(?m)^`+name[1]+`(_count)?\b.*`+name[2], served, path)
		}
	}
	manual, err := os.ReadFile("../../../docs/operating.md")
	require.NoError(t, err)
	for _, name := range regexp.MustCompile(`# TYPE (pubsubd_\w+)`).FindAllStringSubmatch(served, -1) {
		assert.Contains(t, string(manual), "`"+name[1]+"`")
	}
}

func TestQueuesAreCountedAcrossARestart(t *testing.T) {
	ctx, s := startStack(t, "-metrics", "127.0.0.1:0")
	for _, name := range []string{"p", "q"} {
		node := s.node(t, "owner", name)
		require.NoError(t, queue.Manager{Node: node}.Create(ctx, queue.Policy{LockTimeout: time.Hour}))
		for _, id := range []string{"a", "b"} {
			_, err := node.Publish(ctx, noteItem(id, ""))
			require.NoError(t, err)
		}
	}
	s.await(t, "/metrics", `^pubsubd_queue_jobs\{state="waiting"\} 4$`, `^pubsubd_queues 2$`)
	require.Zero(t, s.pubsubd.Terminate(t))
	s.pubsubd.Start(t)
	s.await(t, "/metrics", `^pubsubd_queue_jobs\{state="waiting"\} 4$`, `^pubsubd_queue_oldest_job_age_seconds (0\.0*)?[1-9]`)
	_, err := s.node(t, "worker", "q").Subscribe(ctx, wire.IntField(queue.FieldRequests, 5))
	require.NoError(t, err)
	require.NoError(t, s.node(t, "owner", "p").Delete(ctx))
	s.await(t, "/metrics", `^pubsubd_queue_jobs\{state="locked"\} 2$`, `^pubsubd_queues 1$`, `^pubsubd_queue_oldest_job_age_seconds 0$`)
}

func TestHealthFailsOnAFullDisk(t *testing.T) {
	dir := testenv.SmallDisk(t, 16<<20)
	ctx, s := startStack(t, "-metrics", "127.0.0.1:0", "-store", filepath.Join(dir, "pubsub.db"))
	s.await(t, "/healthz", "^200")
	filler, node := testenv.FillDisk(t, dir), s.node(t, "bot", "n")
	var refused error
	for refused == nil { // the store gives up a part of its reserve first
		_, refused = node.Publish(ctx, noteItem("", strings.Repeat("x", 50_000)))
	}
	require.ErrorIs(t, refused, wire.InternalServerError)
	s.await(t, "/healthz", "^503.*\n.*the disk is full")
	s.await(t, "/metrics", "^pubsubd_store_writable 0$")
	require.NoError(t, os.Remove(filler))
	s.await(t, "/healthz", "^200")
}

func TestALockedStoreIsAStall(t *testing.T) {
	ctx, s := startStack(t, "-metrics", "127.0.0.1:0")
	node, db := s.node(t, "bot", "n"), s.file(t)
	_, err := db.Exec(`BEGIN IMMEDIATE`)
	require.NoError(t, err)
	go func() { _ = node.Create(ctx) }()
	s.pubsubd.WaitLog(t, "cause=store", 1)
	s.await(t, "/healthz", "^503.*\n.*takes no writes")
	_, err = db.Exec(`ROLLBACK`)
	require.NoError(t, err)
	s.await(t, "/healthz", "^200")
	s.await(t, "/metrics", `^pubsubd_stalls_total\{cause="store"\} [1-9]`)
}

func TestAServerThatDoesNotReadIsAStall(t *testing.T) {
	ctx, s := startStack(t, "-metrics", "127.0.0.1:0")
	node, db := s.node(t, "bot", "n"), s.file(t)
	require.NoError(t, node.Create(ctx))
	for i := range 100 {
		_, err := node.SubscribeAs(ctx, wire.MustParseJID("bot@"+testenv.ProsodyHost+"/r"+strings.Repeat("x", i)))
		require.NoError(t, err)
	}
	// The lock holds the publish back until the server has stopped.
	_, err := db.Exec(`BEGIN IMMEDIATE`)
	require.NoError(t, err)
	go func() { _, _ = node.Publish(ctx, noteItem("a", strings.Repeat("x", 200_000))) }()
	s.pubsubd.WaitLog(t, "cause=store", 1)
	s.prosody.Signal(syscall.SIGSTOP)
	_, err = db.Exec(`ROLLBACK`)
	require.NoError(t, err)
	s.pubsubd.WaitLog(t, "cause=server", 1)
	s.await(t, "/healthz", "^503.*\n.*not reading")
	s.await(t, "/metrics", `^pubsubd_output_backlog [1-9]`)
}

func TestDamageIsSeenCheckedAndSalvaged(t *testing.T) {
	ctx, s := startStack(t, "-metrics", "127.0.0.1:0")
	node, url := s.node(t, "bot", "n"), "sqlite:"+filepath.Join(s.pubsubd.Dir, "pubsub.db")
	for _, id := range []string{"a", "b", "c"} {
		_, err := node.Publish(ctx, noteItem(id, "text"))
		require.NoError(t, err)
	}
	command := func(code int, args ...string) string {
		d := testenv.RunPubsubd(t, nil, args...)
		assert.Equal(t, code, d.Wait(t), args)
		return d.Log()
	}
	assert.Contains(t, command(0, "check", url), "sound")
	db := s.file(t)
	_, err := db.Exec(`UPDATE pubsubx_items SET payload = replace(payload, 'text', char(0)) WHERE id = 'b'`)
	require.NoError(t, err)
	require.NoError(t, db.Close())

	assert.Equal(t, []string{"a", "c"}, storedIDs(ctx, t, node))
	assert.NotContains(t, s.pubsubd.Log(), "no connection")
	s.await(t, "/metrics", "^pubsubd_damaged_records_total 1$")
	const finding = `node "n" of pubsub.example.test: item "b" has a damaged payload`
	assert.Contains(t, command(1, "check", url), finding)
	require.Zero(t, s.pubsubd.Terminate(t))

	saved := testenv.StartPostgres(t).URL()
	assert.Equal(t, 1, strings.Count(command(3, "copy", url, saved), finding))
	command(0, "check", saved)
	s.prosody.Pubsubd(t, "-store", saved)
	assert.Equal(t, []string{"a", "c"}, storedIDs(ctx, t, node))
}
