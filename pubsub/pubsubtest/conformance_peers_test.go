package pubsubtest_test

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// peerUsers is the domain that the runner serves as a component.
const peerUsers = "users." + testenv.ProsodyHost

// peer is a server's own service, with the deviations listed in a file.
func peer(t *testing.T, addr, file string) pubsubtest.Target {
	target := pubsubtest.ComponentTarget(addr, testenv.ProsodySecret, wire.MustParseJID(peerUsers), wire.MustParseJID(testenv.ProsodyPubSub))
	text, err := os.ReadFile("testdata/deviations/" + file)
	require.NoError(t, err)
	target.Deviations = map[string]string{}
	for line := range strings.Lines(string(text)) {
		if title, reason, ok := strings.Cut(strings.TrimSpace(line), " => "); ok && !strings.HasPrefix(line, "#") {
			target.Deviations[title] = reason
		}
	}
	return target
}

func TestCoreOnProsody(t *testing.T) {
	t.Parallel()
	server := testenv.StartProsody(t, testenv.ProsodyConfig{Components: []string{peerUsers}, PubSub: true, Admins: []string{"alice@" + peerUsers}})
	pubsubtest.Run(t, peer(t, server.ComponentAddr, "prosody.txt"), pubsubtest.Core())
}

func TestCoreOnEjabberd(t *testing.T) {
	t.Parallel()
	server := testenv.StartEjabberd(t, testenv.EjabberdConfig{Components: []string{peerUsers}, PubSub: true})
	target := peer(t, server.ComponentAddr, "ejabberd.txt")

	// As started here, ejabberd pages without advertising it. Say it for ejabberd,
	// so that the paging cases are checked against a service that is not ours.
	open := target.Open
	target.Open = func(t *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
		return open(t, func(s wire.Stanza) {
			if query := s.Child(wire.NSDiscoInfo, "query"); query != nil {
				query.Add(wire.New(wire.NSDiscoInfo, "feature", "var", wire.NSPubSub+"#rsm"))
			}
			deliver(s)
		})
	}
	pubsubtest.Run(t, target, pubsubtest.Core())
}
