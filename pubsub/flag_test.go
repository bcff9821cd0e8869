package pubsub_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
)

func TestFlagsAreStoredWithTheNode(t *testing.T) {
	h := pubsubtest.New(t, nil)
	node := h.Client("alice@example.org/home").Node(h.Address, "news")
	key := pubsub.NodeKey{Service: h.Address, Node: node.Name()}
	set := func(name string, on bool) error {
		return h.Service().Update(t.Context(), key, func(tx *pubsub.Tx) error { tx.SetFlag(name, on); return nil })
	}
	flags := func() (on []string) {
		require.NoError(t, h.Service().View(t.Context(), key, func(tx *pubsub.Tx) error {
			for _, name := range []string{"", "a", "b", "ab"} {
				if tx.Flag(name) {
					on = append(on, name)
				}
			}
			return nil
		}))
		return on
	}

	require.NoError(t, node.Create(t.Context()))
	for _, name := range []string{"ab", "b", "b"} {
		require.NoError(t, set(name, true))
	}
	require.Error(t, set("", true))
	h.Restart()
	assert.Equal(t, []string{"b", "ab"}, flags())

	require.NoError(t, set("b", false))
	assert.Equal(t, []string{"ab"}, flags())

	require.NoError(t, node.Delete(t.Context()))
	require.NoError(t, node.Create(t.Context()))
	assert.Empty(t, flags())
}
