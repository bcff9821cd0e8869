package pubsub_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

func TestAQueueOfTheFirstReleaseKeepsItsJobsWithoutTheExtension(t *testing.T) {
	const field = "{" + wire.NSPubSubX + "}queue"
	store := memory.New()
	r := newRig(t, store, pubsub.Extension{Name: "queue", NodeFields: []pubsub.Field{{Var: field, Type: wire.FieldBoolean}}})
	r.set(alice, create("n", field+"=1", "max_items=2"))
	r.set(alice, publish("n", "a", ""))
	r.set(alice, publish("n", "b", ""))
	r.close()
	require.NoError(t, store.Update(t.Context(), []pubsub.NodeKey{nodeKey("n")}, func(stx pubsub.StoreTx) error {
		node, err := stx.Node(nodeKey("n"))
		require.NoError(t, err)
		state, _, err := node.State()
		require.NoError(t, err)
		books, err := record.DecodeBooks(state.Data)
		require.NoError(t, err)
		state.Data = (&record.Books{Horizon: books.Horizon}).Encode()
		return node.SetState(state)
	}))

	r = newRig(t, store)
	assert.Equal(t, "conflict node-full", outcome(r.ask(alice, "set", publish("n", "c", ""))))
	assert.Equal(t, []string{"a", "b"}, r.ids("n"))
}
