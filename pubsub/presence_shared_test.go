package pubsub_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// sharedStore says that other instances write to it.
type sharedStore struct{ pubsub.Store }

func (sharedStore) Watch(ctx context.Context, _ func(pubsub.NodeKey)) { <-ctx.Done() }

func TestInstancesSharePresence(t *testing.T) {
	store := sharedStore{memory.New()}
	a, b := newRig(t, store), newRig(t, store)
	a.set(alice, publish("n", "last", "1"))
	a.set(alice, user(`<subscribe node='n' jid='%s'/>`, alice))
	a.take()
	presence := func(r *rig, attrs string, online bool) (lastItems int) {
		r.post(`<presence from='%s' to='%s' %s/>`, alice, service, attrs)
		sent := r.take()
		for _, instance := range []*rig{a, b} {
			instance.view("n", func(tx *pubsub.Tx) { assert.Equal(t, online, tx.Online(wire.MustParseJID(alice))) })
		}
		return len(sent)
	}
	assert.Equal(t, 1, presence(a, "", true))
	assert.Equal(t, 0, presence(a, "", true))
	assert.Equal(t, 0, presence(b, "type='unavailable'", false))
	assert.Equal(t, 1, presence(a, "", true), "the first instance learns that this is a new session")
}
