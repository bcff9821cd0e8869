package pubsub_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// TestAccessHoldsOnEveryPath tries everything as bob, and lists what worked.
func TestAccessHoldsOnEveryPath(t *testing.T) {
	const reader = "listed info ids fetch by-id subscribe last event"
	byAffiliation := map[string]string{
		"owner":        reader + " publish retract configure members purge",
		"publisher":    reader + " publish retract",
		"member":       reader,
		"publish-only": "listed info publish",
		"outcast":      "",
	}
	for model, stranger := range map[string]string{"open": reader, "authorize": "listed info subscribe", "whitelist": ""} {
		byAffiliation["none"] = stranger
		for affiliation, want := range byAffiliation {
			t.Run(model+"/"+affiliation, func(t *testing.T) {
				r := newRig(t, memory.New())
				r.set(alice, create("n", "access_model="+model))
				r.set(alice, affiliate("n", bob, affiliation))
				r.set(alice, publish("n", "old", ""))
				var got []string
				did := func(name string, worked bool) {
					if worked {
						got = append(got, name)
					}
				}
				try := func(name, typ, payload string) { did(name, r.ask(bob, typ, payload).Err() == nil) }

				did("listed", r.get(bob, disco(wire.NSDiscoItems, "")).First().Child(wire.NSDiscoItems, "item") != nil)
				try("info", "get", disco(wire.NSDiscoInfo, "n"))
				try("ids", "get", disco(wire.NSDiscoItems, "n"))
				try("fetch", "get", fetch("n"))
				try("by-id", "get", user(`<items node='n'><item id='old'/></items>`))
				try("subscribe", "set", subscribe("n", bob))
				did("last", slices.Contains(r.events(), bob+" publish old"))
				r.set(alice, publish("n", "new", ""))
				did("event", slices.Contains(r.events(), bob+" publish new"))
				try("publish", "set", publish("n", "mine", ""))
				try("retract", "set", retract("n", "old"))
				try("configure", "set", configure("n", "title=x"))
				try("members", "get", owner(`<affiliations node='n'/>`))
				try("purge", "set", owner(`<purge node='n'/>`))
				assert.Equal(t, want, strings.Join(got, " "))
			})
		}
	}
}

func TestLosingAccessEndsEvents(t *testing.T) {
	for name, steps := range map[string][]string{
		"banned":          {affiliate("n", bob, "outcast")},
		"publish-only":    {affiliate("n", bob, "publish-only")},
		"node closed":     {configure("n", "access_model=whitelist", "notify_config=1")},
		"membership ends": {affiliate("n", bob, "member"), configure("n", "access_model=whitelist"), affiliate("n", bob, "none")},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, memory.New())
			r.set(alice, create("n"))
			r.set(bob, subscribe("n", bob))
			r.set(bob, subscribe("n", "bob@example.org"))
			r.set(alice, publish("n", "warms the cache", ""))
			r.take()
			for _, step := range steps {
				r.set(alice, step)
			}
			r.set(alice, publish("n", "secret", ""))
			assert.Equal(t, []string{"bob@example.org subscription none", bob + " subscription none"}, r.events())
			assert.Empty(t, r.get(bob, user(`<subscriptions/>`)).First().Child(wire.NSPubSub, "subscriptions").Children)
		})
	}
}

func TestPendingSubscriptionFollowsAffiliation(t *testing.T) {
	r := newRig(t, memory.New())
	r.set(alice, create("n", "access_model=authorize"))
	r.set(alice, publish("n", "a", ""))
	r.set(bob, subscribe("n", bob))
	r.set(carol, subscribe("n", carol))
	r.take()
	r.set(alice, affiliate("n", bob, "publisher"))
	r.set(alice, affiliate("n", carol, "outcast"))
	assert.Equal(t, []string{bob + " subscription subscribed", bob + " publish a", carol + " subscription none"}, r.events())
}

func TestMemberEditsAreAllOrNothing(t *testing.T) {
	r := newRig(t, memory.New())
	r.set(alice, create("n"))
	edits := func(second string) string {
		return owner(`<affiliations node='n'><affiliation jid='alice@example.org' affiliation='none'/><affiliation jid='bob@example.org' affiliation='%s'/></affiliations>`, second)
	}
	before := r.get(alice, owner(`<affiliations node='n'/>`)).String()
	reply := r.ask(alice, "set", edits("member"))
	assert.Equal(t, "not-acceptable", outcome(reply))
	assert.Len(t, reply.Child(wire.NSOwner, "pubsub").Child(wire.NSOwner, "affiliations").Children, 2, "both entries are reported as not done")
	assert.Equal(t, before, r.get(alice, owner(`<affiliations node='n'/>`)).String())

	r.set(alice, edits("owner"))
	assert.Equal(t, "forbidden", outcome(r.ask(alice, "set", owner(`<purge node='n'/>`))))
	r.set(bob, owner(`<purge node='n'/>`))
}

func TestCreatorsAndAdmins(t *testing.T) {
	const stranger, admin = "dave@example.net/d", "root@example.com/r"
	r := newRig(t, memory.New(), pubsub.WithAdmins(wire.MustParseJID(admin)))
	assert.Equal(t, "forbidden", outcome(r.ask(stranger, "set", create("n"))))
	assert.Equal(t, "item-not-found", outcome(r.ask(stranger, "set", publish("n", "a", ""))))
	r.set(alice, create("n", "access_model=whitelist"))
	r.get(admin, fetch("n"))
	r.set(admin, owner(`<delete node='n'/>`))
	r.set(admin, create("n"))

	r = newRig(t, memory.New(), pubsub.WithCreators(func(_, entity wire.JID) bool { return entity.String() == "dave@example.net" }))
	assert.Equal(t, "forbidden", outcome(r.ask(alice, "set", create("n"))))
	r.set(stranger, publish("n", "a", ""))
}

func TestDirectoryHistoryHidesPrivateNames(t *testing.T) {
	r := newRig(t, memory.New())
	r.set(alice, create("public"))
	r.set(alice, create("private", "access_model=whitelist"))
	r.set(alice, owner(`<delete node='public'/>`))
	require.Equal(t, []string{"public"}, removals(r, "", 0))
	r.set(alice, owner(`<delete node='private'/>`))
	assert.Empty(t, removals(r, "", 0))
	r.view("", func(tx *pubsub.Tx) { assert.Equal(t, tx.Revision(), tx.Horizon()) })
}

func TestBouncesEndSubscriptionsOnlyForGoodReason(t *testing.T) {
	for condition, kept := range map[string]bool{"gone": false, "item-not-found": false, "remote-server-not-found": true, "service-unavailable": true} {
		r := newRig(t, memory.New())
		r.set(alice, create("n"))
		r.set(bob, subscribe("n", bob))
		r.post(`<message from='%s' to='%s' type='error'><error type='cancel'><%s xmlns='%s'/></error></message>`, bob, service, condition, wire.NSStanzas)
		assert.Empty(t, r.take(), "an error gets no answer")
		r.set(alice, publish("n", "a", ""))
		assert.Equal(t, kept, len(r.events()) == 1, condition)
	}
}
