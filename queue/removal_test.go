package queue_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// Another extension may let publishers clear a node, as XEP-0040's drop and image do.
func TestOnlyTheOwnerRemovesJobsThroughAnotherExtension(t *testing.T) {
	workerTest(t, queue.Policy{}, func(f fixture) {
		remove := func(kind pubsub.ChangeKind, actor wire.JID, items ...pubsub.Item) error {
			return f.Service().Update(f.t.Context(), pubsub.NodeKey{Service: f.Address, Node: "jobs"}, func(tx *pubsub.Tx) error {
				return tx.Change(&pubsub.Change{Kind: kind, Actor: actor, Origin: "other", Items: items})
			})
		}
		owner, publisher := f.Node.Client().Self(), f.Client("publisher@example.org/x").Self()
		require.NoError(f.t, f.Node.SetAffiliation(f.t.Context(), publisher.Bare(), "publisher"))
		f.publish("a", "b")
		require.ErrorIs(f.t, remove(pubsub.Purge, publisher), wire.Forbidden)
		require.ErrorIs(f.t, remove(pubsub.Retract, publisher, pubsub.Item{ID: "a"}), wire.Forbidden)
		require.NoError(f.t, remove(pubsub.Retract, owner, pubsub.Item{ID: "a"}))
		assert.Equal(f.t, queue.Stats{Waiting: 1}, f.stats())
		require.NoError(f.t, remove(pubsub.Purge, owner))
		assert.Zero(f.t, f.stats())
	})
}
