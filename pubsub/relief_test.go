package pubsub_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
)

func TestReadsGoRoundAnUpdateThatWaitsForALock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := teststore.Open(t, "sqlite")
		r := newRig(t, store)
		r.set(alice, publish("n", "old", ""))
		answered := func() (ids []string) {
			time.Sleep(time.Second)
			r.mu.Lock()
			defer r.mu.Unlock()
			for _, st := range r.sent {
				ids = append(ids, st.ID)
			}
			return ids
		}
		require.NoError(t, store.Update(context.WithoutCancel(t.Context()), nil, func(pubsub.StoreTx) error {
			r.postIQ(alice, "set", "write", publish("n", "new", ""))
			synctest.Wait()
			r.postIQ(alice, "get", "own read", fetch("n"))
			r.postIQ(bob, "get", "read", fetch("n"))
			r.postIQ(carol, "set", "second write", subscribe("n", carol))
			r.postIQ(carol, "get", "later read", fetch("n"))
			assert.Equal(t, []string{"read"}, answered())
			return nil
		}))
		assert.Subset(t, answered(), []string{"write", "own read", "second write", "later read"})
		for _, st := range r.take() {
			if st.ID == "own read" {
				assert.Equal(t, []string{"old", "new"}, itemIDs(st))
			}
		}
	})
}
