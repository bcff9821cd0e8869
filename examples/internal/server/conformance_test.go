package server

import (
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store/sqlite"
	"github.com/pubsubx/pubsubx/store/storetest"
)

func TestStore(t *testing.T) {
	paths := map[pubsub.Store]string{}
	open := func(t *testing.T, path string) pubsub.Store {
		store, err := sqlite.Open(t.Context(), path)
		require.NoError(t, err)
		t.Cleanup(func() { _ = store.Close() })
		paths[store] = path
		return store
	}
	storetest.Run(t, storetest.Factory{
		New: func(t *testing.T) pubsub.Store { return open(t, filepath.Join(t.TempDir(), "pubsub.db")) },
		Reopen: func(t *testing.T, store pubsub.Store) pubsub.Store {
			require.NoError(t, store.(*sqlite.Store).Close())
			return open(t, paths[store])
		},
	})
}

func TestWiring(t *testing.T) {
	pubsubtest.Run(t, pubsubtest.Target{
		Open: func(t *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
			extensions := []pubsub.Option{cap.Extension(), seq.Extension(), caching.Extension(), gap.Extension()}
			server := newRig(t, Config{Options: extensions})
			return newCast(server, deliver).send
		},
		VirtualTime: true,
		Strict:      true,
	}, pubsubtest.Core(), cap.Conformance(), seq.Conformance(), caching.Conformance(), gap.Conformance())
}

// cast plays the users of a conformance case, each on a client connection of its own.
type cast struct {
	rig     *rig
	deliver func(wire.Stanza)
	peers   map[wire.JID]*peer
}

func newCast(r *rig, deliver func(wire.Stanza)) *cast {
	return &cast{r, deliver, map[wire.JID]*peer{}}
}

var accountPattern = regexp.MustCompile(`[\w-]+@example\.org`)

// send logs in whoever a stanza names, as it may cause events for them, and sends it.
func (c *cast) send(st wire.Stanza) error {
	for _, account := range accountPattern.FindAllString(st.String(), -1) {
		c.peer(wire.MustParseJID(account + "/home"))
	}
	c.peer(st.From).send("%s", st)
	return nil
}

func (c *cast) peer(jid wire.JID) *peer {
	if c.peers[jid] == nil {
		p := c.rig.online(jid.Local() + "/" + jid.Resource())
		p.forward(func(el *wire.Element) {
			// Every resource gets what is sent to the bare JID; the runner wants it once.
			st, err := wire.DecodeStanza(el)
			if err == nil && st.From == c.rig.address && (st.To == jid || jid.Resource() == "home") {
				c.deliver(st)
			}
		})
		c.peers[jid] = p
	}
	return c.peers[jid]
}
