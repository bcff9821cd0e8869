package integration

import (
	"errors"
	"io"
	"net/http"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestMistakesSayWhatToChange(t *testing.T) {
	t.Parallel()
	prosody := testenv.StartProsody(t, testenv.ProsodyConfig{})
	run := func(secret, server, domain string) *testenv.Pubsubd {
		return testenv.RunPubsubd(t, []string{"PUBSUBD_SECRET=" + secret}, "-server", server, "-domain", domain, "-store", "memory:")
	}

	d := run("not-the-secret", prosody.ComponentAddr, testenv.ProsodyComponent)
	assert.Equal(t, 1, d.Wait(t))
	assert.Contains(t, d.Log(), "set PUBSUBD_SECRET or -secret-file")
	assert.NotContains(t, d.Log(), "not-the-secret")

	d = run(testenv.ProsodySecret, prosody.ComponentAddr, "other.example.test")
	assert.Equal(t, 1, d.Wait(t))
	assert.Contains(t, d.Log(), "the server has no component other.example.test")

	d = run(testenv.ProsodySecret, prosody.ClientAddr, testenv.ProsodyComponent)
	d.WaitLog(t, "component port", 1)
	d.Kill()

	prosody.Terminate(t)
	d = run(testenv.ProsodySecret, prosody.ComponentAddr, testenv.ProsodyComponent)
	d.WaitLog(t, "start the XMPP server, or set -server", 1)
	prosody.Start(t)
	d.WaitLog(t, testenv.PubsubdConnected, 1)

	second := run(testenv.ProsodySecret, prosody.ComponentAddr, testenv.ProsodyComponent)
	second.WaitLog(t, "another component is connected", 1)
	assert.Zero(t, second.Terminate(t), "SIGTERM needs no connection")
	assert.NotContains(t, d.Log()+second.Log(), testenv.ProsodySecret)
}

func TestCreatorsAndAdmins(t *testing.T) {
	ctx, s := startStack(t, "-creators", "maker@example.test, elsewhere.test", "-admins", "Admin@example.test")
	require.ErrorIs(t, s.node(t, "guest", "n").Create(ctx), wire.Forbidden)
	require.NoError(t, s.node(t, "maker", "n").Create(ctx))
	require.ErrorIs(t, s.node(t, "guest", "n").Delete(ctx), wire.Forbidden)
	admin := s.node(t, "admin", "n")
	require.NoError(t, admin.Delete(ctx))
	require.ErrorIs(t, admin.Client().Node(wire.MustParseJID("admin@"+testenv.ProsodyComponent), "n").Create(ctx), wire.ServiceUnavailable)
}

func TestExtensionFlags(t *testing.T) {
	t.Run("none", func(t *testing.T) {
		ctx, s := startStack(t, "-extensions", "none")
		_, err := cap.Publish(ctx, s.node(t, "bot", "n"), noteItem("a", ""), cap.IfLatest(cap.Absent))
		require.ErrorIs(t, err, errors.ErrUnsupported)
	})
	t.Run("cap-map", func(t *testing.T) {
		ctx, s := startStack(t, "-extensions", "cap", "-cap-map", "beside")
		node := s.node(t, "bot", "n")
		_, err := node.Publish(ctx, noteItem("a", ""))
		require.NoError(t, err)
		page, err := node.Items(ctx, client.Query{})
		require.NoError(t, err)
		assert.NotNil(t, page.Stanza.First().Child(cap.NS, "cap-v-map"))
	})
}

func TestMetricsAndHealth(t *testing.T) {
	ctx, s := startStack(t, "-metrics", "127.0.0.1:0")
	addr := regexp.MustCompile(`address=(\S+)`).FindStringSubmatch(s.pubsubd.Log())[1]
	get := func(path string) (int, string) {
		response, err := http.Get("http://" + addr + path)
		require.NoError(t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		require.NoError(t, err)
		return response.StatusCode, string(body)
	}
	node := s.node(t, "bot", "n")
	require.NoError(t, node.Create(ctx))
	require.Error(t, node.Create(ctx))
	require.NoError(t, node.Purge(ctx)) // by now the requests before it are counted

	status, _ := get("/healthz")
	assert.Equal(t, http.StatusOK, status)
	_, metrics := get("/metrics")
	assert.Contains(t, metrics, `pubsubd_requests_total{op="create",outcome="ok"} 1`)
	assert.Contains(t, metrics, `pubsubd_requests_total{op="create",outcome="conflict"} 1`)
	assert.Contains(t, metrics, "pubsubd_connected 1")

	s.prosody.Kill()
	s.pubsubd.WaitLog(t, "no connection", 1)
	status, _ = get("/healthz")
	assert.Equal(t, http.StatusServiceUnavailable, status)
	_, metrics = get("/metrics")
	assert.Contains(t, metrics, "pubsubd_connected 0")
}

func TestRestoringACopyRevivesNoValue(t *testing.T) {
	ctx, s := startStack(t)
	node := s.node(t, "bot", "n")
	_, err := node.Publish(ctx, noteItem("a", "backed up"))
	require.NoError(t, err)
	require.Zero(t, s.pubsubd.Terminate(t))
	backup := "sqlite:" + filepath.Join(t.TempDir(), "backup.db")
	require.Zero(t, testenv.RunPubsubd(t, nil, "copy", "sqlite:"+filepath.Join(s.pubsubd.Dir, "pubsub.db"), backup).Wait(t))

	s.pubsubd.Start(t)
	lost, err := cap.Publish(ctx, node, noteItem("b", "after the backup"), cap.IfItem(cap.Absent))
	require.NoError(t, err)
	require.Zero(t, s.pubsubd.Terminate(t))

	require.Zero(t, testenv.RunPubsubd(t, nil, "restored", backup).Wait(t))
	s.prosody.Pubsubd(t, "-store", backup)
	assert.Equal(t, []string{"a"}, storedIDs(ctx, t, node))
	fresh, err := cap.Publish(ctx, node, noteItem("b", "after the restore"), cap.IfItem(cap.Absent))
	require.NoError(t, err)
	assert.NotEqual(t, lost.Value, fresh.Value)
}
