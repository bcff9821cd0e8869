package pubsub_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

type emptyRosters struct{}

func (emptyRosters) Contacts(context.Context, wire.JID) ([]pubsub.Contact, error) { return nil, nil }

func TestRootIsUnsteadyWhileANodeFollowsARoster(t *testing.T) {
	h := pubsubtest.New(t, nil, pubsub.WithRosters(emptyRosters{}))
	alice := h.Client("alice@example.org/home")
	a, b := alice.Node(h.Address, "a"), alice.Node(h.Address, "b")
	model := func(name string) wire.Field { return wire.TextField("pubsub#access_model", name) }
	unsteadyAfter := func(err error) (unsteady bool) {
		require.NoError(t, err)
		require.NoError(t, h.Service().View(t.Context(), pubsub.NodeKey{Service: h.Address}, func(root *pubsub.Tx) error {
			unsteady = root.Traits().Unsteady
			return nil
		}))
		return unsteady
	}
	assert.False(t, unsteadyAfter(a.Create(t.Context())))
	assert.True(t, unsteadyAfter(b.Create(t.Context(), model("presence"))))
	assert.True(t, unsteadyAfter(b.Configure(t.Context(), model("roster"))))
	assert.True(t, unsteadyAfter(a.Configure(t.Context(), model("presence"))))
	assert.True(t, unsteadyAfter(b.Delete(t.Context())))
	assert.False(t, unsteadyAfter(a.Configure(t.Context(), model("whitelist"))))
}
