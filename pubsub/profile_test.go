package pubsub_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

func TestAnUnknownProfileIsRefused(t *testing.T) {
	_, err := pubsub.New(memory.New(), func(context.Context, []wire.Stanza) error { return nil }, pubsub.WithProfile("Stock"))
	require.ErrorContains(t, err, "say stock or none")
}

func TestAStoredNodeKeepsWhatItHas(t *testing.T) {
	store := memory.New()
	before := newRig(t, store)
	before.set(alice, create("released", "persist_items=0"))
	before.set(alice, create("older"))
	before.close()
	key := nodeKey("older")
	require.NoError(t, store.Update(t.Context(), []pubsub.NodeKey{key}, func(tx pubsub.StoreTx) error {
		node, err := tx.Node(key)
		require.NoError(t, err)
		state, _, err := node.State()
		require.NoError(t, err)
		state.Config = `{"pubsub#access_model":["open"],"pubsub#persist_items":["0"]}` // from before the profile's fields
		return node.SetState(state)
	}))

	r := newRig(t, store, pubsub.WithProfile(pubsub.ProfileStock))
	r.set(alice, create("new", "persist_items=0"))
	for name, replace := range map[string]string{"released": "any", "older": "any", "new": "own"} {
		r.set(alice, configure(name, "title=edited"))
		r.view(name, func(tx *pubsub.Tx) {
			assert.Equal(t, replace, tx.Config().Values.Get("{urn:pubsubx:0}replace"), name)
			assert.Equal(t, name == "new", tx.Config().KeepsLast, name)
		})
	}
}

func TestHowManyItemsAnAccountsNodeKeeps(t *testing.T) {
	for node, single := range map[string]bool{
		"urn:xmpp:avatar:metadata":                   true,
		"http://jabber.org/protocol/nick":            true,
		"eu.siacs.conversations.axolotl.devicelist":  true,
		"eu.siacs.conversations.axolotl.bundles:123": true,
		"urn:xmpp:avatar:data":                       false,
		"urn:xmpp:omemo:2:bundles":                   false,
		"urn:xmpp:bookmarks:1":                       false,
	} {
		for _, profile := range []pubsub.Profile{"", pubsub.ProfileStock} {
			r := newRig(t, memory.New(), pubsub.WithPEP(nil), pubsub.WithProfile(profile))
			kept := func(from, to, options string) []string {
				r.to = to
				for _, id := range []string{"old", "new"} {
					r.set(from, user(`<publish node='%s'>%s</publish><publish-options>%s</publish-options>`, node, note(id, ""), options))
				}
				return itemIDs(r.get(from, fetch(node)))
			}
			both, want := []string{"old", "new"}, []string{"old", "new"}
			if single || profile == pubsub.ProfileStock {
				want = want[1:]
			}
			assert.Equal(t, want, kept(alice, "alice@example.org", ""), "%s %s", node, profile)
			assert.Equal(t, both, kept(bob, "bob@example.org", form("max_items=max")), "%s %s, as asked", node, profile)
			assert.Equal(t, both, kept(alice, service, ""), "%s %s, on a service", node, profile)
		}
	}
}

func TestHiddenItemsLeaveNoTrace(t *testing.T) {
	r := newRig(t, memory.New(), pubsub.WithProfile(pubsub.ProfileStock))
	r.set(alice, create("kept"))
	r.set(alice, create("transient", "persist_items=0"))
	for _, node := range []string{"kept", "transient"} {
		for _, label := range []string{"secret", "", "secret"} {
			require.NoError(t, r.Update(t.Context(), nodeKey(node), func(tx *pubsub.Tx) error {
				return tx.Change(&pubsub.Change{Kind: pubsub.Publish, Items: []pubsub.Item{{Label: label, Payload: "<a xmlns='urn:a'/>"}}})
			}))
		}
	}
	newest := user(`<items node='kept' max_items='1'/>`)
	assert.Nil(t, r.get(bob, newest).First().Child(wire.NSRSM, "set"), "nothing that bob may see is left out")
	assert.NotNil(t, r.get(alice, newest).First().Child(wire.NSRSM, "set"))

	r.set(bob, subscribe("transient", bob))
	assert.Empty(t, r.events())
	assert.Empty(t, itemIDs(r.get(bob, fetch("transient"))))
	r.set(alice, subscribe("transient", alice))
	assert.Len(t, r.events(), 1)
}

func TestTheHostCannotPublishStreamElementsEither(t *testing.T) {
	for profile, refused := range map[pubsub.Profile]bool{"": false, pubsub.ProfileStock: true} {
		r := newRig(t, memory.New(), pubsub.WithProfile(profile))
		r.set(alice, create("n"))
		err := r.Update(t.Context(), nodeKey("n"), func(tx *pubsub.Tx) error {
			return tx.Change(&pubsub.Change{Kind: pubsub.Publish, Items: []pubsub.Item{{Payload: "<error xmlns='http://etherx.jabber.org/streams'/>"}}})
		})
		assert.Equal(t, refused, err != nil, fmt.Sprint(profile, err))
	}
}
