package integration

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
)

func TestSecretsAsEditorsSaveThem(t *testing.T) {
	t.Parallel()
	prosody := testenv.StartProsody(t, testenv.ProsodyConfig{Hosts: `
Component "plain.example.test"
component_secret = "sé"
Component "odd.example.test"
component_secret = "\"s\" "
`})
	for text, name := range map[string]string{
		"\ufeffsé\r\n": "plain", "\xff\xfes\x00\xe9\x00\r\x00\n\x00": "plain", "\"sé\" \n": "plain", "\"s\" \n": "odd",
	} {
		file := filepath.Join(t.TempDir(), "secret")
		require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
		d := testenv.RunPubsubd(t, nil, "-server", prosody.ComponentAddr+"\r", "-domain", name+".example.test", "-store", "memory:", "-secret-file", file)
		d.WaitLog(t, testenv.PubsubdConnected, 1)
		assert.Zero(t, d.Terminate(t))
	}
}

func TestTheLogSaysWhatTheStoreHeld(t *testing.T) {
	ctx, s := startStack(t)
	assert.Contains(t, s.pubsubd.Log(), `msg="created a new, empty store"`)
	require.NoError(t, s.node(t, "bot", "a").Create(ctx))
	require.NoError(t, s.node(t, "bot", "b").Create(ctx))
	require.Zero(t, s.pubsubd.Terminate(t))

	url := "sqlite:" + filepath.Join(s.pubsubd.Dir, "pubsub.db")
	log := s.prosody.Pubsubd(t, "-store", `"`+url+"\" \r").Log()
	assert.Contains(t, log, "store="+url+" nodes=2")
	assert.NotContains(t, log, "created")

	elsewhere := []string{"-server", s.prosody.ComponentAddr, "-domain", "other.example.test", "-store"}
	d := testenv.RunPubsubd(t, []string{"PUBSUBD_SECRET=s"}, append(elsewhere, url)...)
	d.WaitLog(t, "another domain's; check -domain", 1)
	d = testenv.RunPubsubd(t, []string{"PUBSUBD_SECRET=s", "PUBSUBD_LOG_LEVEL=error"}, append(elsewhere, "new.db")...)
	d.WaitLog(t, "created a new, empty store", 1)
}

func TestAStanzaOverProsodysLimitIsNamed(t *testing.T) {
	t.Parallel()
	prosody := testenv.StartProsody(t, testenv.ProsodyConfig{Global: "component_stanza_size_limit = 20000"})
	d, node := prosody.Pubsubd(t), prosody.Login(t, "bot").Node(serviceJID, "n")
	ctx, cancel := context.WithCancel(testContext(t))
	defer cancel()
	_, err := node.Publish(ctx, noteItem("a", strings.Repeat("x", 50000)))
	require.NoError(t, err)
	go func() { _, _ = node.Items(ctx, client.Query{}) }() // never answered
	d.WaitLog(t, "component_stanza_size_limit", 1)
	assert.NotContains(t, d.Log(), "component port")
}

// A stopped process stands for a link that has died without a word.
func TestTheManualsProsodyLetsGoOfADeadLink(t *testing.T) {
	t.Parallel()
	const cure = `component_conflict_resolve = "kick_old"`
	for hosts, want := range map[string]string{
		manualSnippet(t, "lua"):                               testenv.PubsubdConnected,
		strings.Replace(manualSnippet(t, "lua"), cure, "", 1): strings.ReplaceAll(cure, `"`, `\"`),
	} {
		prosody := testenv.StartProsody(t, testenv.ProsodyConfig{Hosts: hosts})
		run := func() *testenv.Pubsubd {
			return testenv.RunPubsubd(t, []string{"PUBSUBD_SECRET=change-me"}, "-server", prosody.ComponentAddr, "-domain", "pubsub.example.org")
		}
		dead := run()
		dead.WaitLog(t, testenv.PubsubdConnected, 1)
		dead.Signal(syscall.SIGSTOP)
		run().WaitLog(t, want, 1)
	}
}
