package queue_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// The other extension keeps its rules in records, so no change tells the queue of new ones.
func TestJobsFollowAnotherExtensionsRulesAtOnce(t *testing.T) {
	clearance := pubsub.Extension{Name: "clearance", Visible: func(tx *pubsub.Tx, viewer wire.JID, _ pubsub.Item) bool {
		cleared, _ := tx.Space("clearance").Get("user")
		return viewer.Local() == cleared
	}}
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		f := newFixture(t, store, queue.Policy{LockTimeout: time.Hour}, queue.Extension(), clearance)
		clearOnly := func(user string) {
			require.NoError(t, f.Service().Update(t.Context(), pubsub.NodeKey{Service: f.Address, Node: "jobs"}, func(tx *pubsub.Tx) error {
				tx.ResetHistory()
				tx.Space("clearance").Put("user", user)
				return nil
			}))
		}
		first, second := f.hand("first", 1), f.hand("second", 1)
		f.publish("a")
		clearOnly("first")
		assert.Equal(t, []string{"+a#1"}, first.news())
		clearOnly("second")
		assert.Equal(t, []string{"-a#1"}, first.news())
		assert.Equal(t, []string{"+a#2"}, second.news())
	})
}
