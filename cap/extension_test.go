package cap_test

import (
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/internal/test/linear"
	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestConformance(t *testing.T) { teststore.Conform(t, cap.Extension(), cap.Conformance()) }

func TestMapBeside(t *testing.T) {
	stock := pubsub.WithProfile(pubsub.ProfileStock)
	for name, c := range map[string]struct {
		options []pubsub.Option
		beside  bool
	}{
		"by default":          {[]pubsub.Option{cap.Extension()}, false},
		"by option":           {[]pubsub.Option{cap.Extension(cap.WithMapBeside())}, true},
		"by profile":          {[]pubsub.Option{cap.Extension(), stock}, true},
		"against the profile": {[]pubsub.Option{cap.Extension(cap.WithMapInside()), stock}, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			h := pubsubtest.New(t, nil, c.options...)
			node := h.Client("bot@example.org/a").Node(h.Address, "n")
			written, err := cap.Update(t.Context(), node, "a", increment)
			require.NoError(t, err)

			page, err := node.Items(t.Context(), client.Query{})
			require.NoError(t, err)
			assert.Equal(t, c.beside, page.Stanza.First().Child(cap.NS, "cap-v-map") != nil, name)
			assert.Equal(t, c.beside, len(page.Stanza.First().Child(wire.NSPubSub, "items").Children) == 1, name)
			read, err := cap.Get(t.Context(), node, "a")
			require.NoError(t, err)
			assert.Equal(t, written.Value, read.Value)
		})
	}
}

func TestHistoriesAreLinearizable(t *testing.T) {
	for _, kind := range teststore.Kinds() {
		t.Run(kind, func(t *testing.T) {
			h := pubsubtest.New(t, teststore.Open(t, kind), cap.Extension())
			var nodes []*client.Node
			for _, resource := range "abcdefgh" {
				nodes = append(nodes, h.Client("bot@example.org/"+string(resource)).Node(h.Address, "register"))
			}
			require.NoError(t, linear.Check(t.Context(), nodes, 60))
		})
	}
}

func TestLinearizabilityCheckCatchesAServiceThatDoesNotCompare(t *testing.T) {
	careless := cap.Extension()
	careless.Check = nil
	h := pubsubtest.New(t, nil, careless)
	err := linear.Check(t.Context(), []*client.Node{h.Client("bot@example.org/a").Node(h.Address, "register")}, 60)
	require.ErrorIs(t, err, linear.ErrNotLinearizable)
}
