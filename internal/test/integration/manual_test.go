package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// manualSnippet returns the operators' manual's block in the given language.
func manualSnippet(t *testing.T, language string) string {
	text, err := os.ReadFile("../../../docs/operating.md")
	require.NoError(t, err)
	_, rest, ok := strings.Cut(string(text), "```"+language+"\n")
	require.True(t, ok)
	snippet, _, _ := strings.Cut(rest, "```")
	return snippet
}

// followManual runs pubsubd with the manual's domain and secret, and uses it.
func followManual(t *testing.T, componentAddr string, bot *client.Client) {
	pubsubd := testenv.RunPubsubd(t, []string{"PUBSUBD_SECRET=change-me"},
		"-server", componentAddr, "-domain", "pubsub.example.org", "-creators", bot.Self().Domain().String())
	pubsubd.WaitLog(t, testenv.PubsubdConnected, 1)
	ctx, node := testContext(t), bot.Node(wire.MustParseJID("pubsub.example.org"), "n")
	events := node.Events()
	require.NoError(t, node.Create(ctx))
	_, err := node.Subscribe(ctx)
	require.NoError(t, err)
	_, err = node.Publish(ctx, noteItem("a", "hello"))
	require.NoError(t, err)
	assert.Equal(t, "hello", awaitEvent(ctx, t, events, client.EventPublish).Items[0].Payload.Text())
	assert.Zero(t, pubsubd.Terminate(t))
}

func TestTheManualsProsodySnippet(t *testing.T) {
	t.Parallel()
	prosody := testenv.StartProsody(t, testenv.ProsodyConfig{Hosts: manualSnippet(t, "lua")})
	followManual(t, prosody.ComponentAddr, prosody.Login(t, "bot"))
}

func TestTheManualsEjabberdSnippet(t *testing.T) {
	t.Parallel()
	port, included := fmt.Sprint(testenv.FreePort(t)), filepath.Join(t.TempDir(), "listen.yml")
	snippet := manualSnippet(t, "yaml")
	require.Contains(t, snippet, "5347")
	require.NoError(t, os.WriteFile(included, []byte("listen:\n"+strings.Replace(snippet, "5347", port, 1)), 0o600))
	ejabberd := testenv.StartEjabberd(t, testenv.EjabberdConfig{Users: []string{"bot"}, Global: fmt.Sprintf("include_config_file: %q\n", included)})
	bot := testenv.ConnectBot(t, ejabberd.ClientAddr, "bot@"+testenv.EjabberdHost, testenv.EjabberdPassword, xmpp.NewRouter())
	followManual(t, "127.0.0.1:"+port, bot.Client)
}
