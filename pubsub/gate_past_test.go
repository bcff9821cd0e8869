package pubsub_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

const fieldBarred = "{" + nsNaive + "}barred"

// bouncer hides a node's items from the user that a private field names.
func bouncer() pubsub.Extension {
	return pubsub.Extension{
		Name:       "bouncer",
		NodeFields: []pubsub.Field{{Var: fieldBarred}},
		Visible: func(tx *pubsub.Tx, viewer wire.JID, _ pubsub.Item) bool {
			return viewer.Local() != tx.Config().Values.Get(fieldBarred)
		},
		Apply: func(tx *pubsub.Tx, c *pubsub.Change) error {
			if c.Options.Has(fieldBarred) {
				tx.ResetHistory()
			}
			return nil
		},
	}
}

// vault keeps the items of a node with a title, and hides them from all but alice.
func vault() pubsub.Extension {
	on := func(tx *pubsub.Tx) bool { return tx.Config().Title == "vault" }
	return pubsub.Extension{
		Name:    "vault",
		Traits:  func(tx *pubsub.Tx) pubsub.Traits { return pubsub.Traits{Keeps: on(tx), Filtered: on(tx)} },
		Visible: func(tx *pubsub.Tx, viewer wire.JID, _ pubsub.Item) bool { return !on(tx) || viewer.Local() == "alice" },
	}
}

func TestWhatAFormDropsIsUnknownToThoseWhomItLetsIn(t *testing.T) {
	for _, door := range [][2]string{
		{"access_model=whitelist", "access_model=open"},
		{"access_model=authorize", "access_model=open"},
		{fieldBarred + "=bob", fieldBarred + "=nobody"},
		{"title=vault", "title=shelf"},
	} {
		for drop, left := range map[string][]string{"max_items=1": {"final"}, "item_expire=60": {"final"}, "persist_items=0": nil} {
			t.Run(door[0]+" "+drop, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					r := newRig(t, memory.New(), naive(), bouncer(), vault())
					r.set(alice, create("n", door[0], "notify_retract=1"))
					r.ask(bob, "set", subscribe("n", bob))
					r.set(alice, publish("n", "draft", ""))
					if time.Sleep(time.Hour); left != nil {
						r.set(alice, publish("n", "final", ""))
					}
					r.set(alice, configure("n", door[1], drop))
					assert.NotContains(t, strings.Join(r.events(), "\n"), "draft")
					assert.Empty(t, r.removed(bob))
					assert.Equal(t, left, itemIDs(r.get(bob, naively("all"))))
				})
			})
		}
	}
}

func TestWhatAFormDropsIsToldToThoseWhoCouldReadIt(t *testing.T) {
	r := newRig(t, memory.New(), naive())
	r.set(alice, create("n", "access_model=whitelist"))
	r.set(alice, affiliate("n", "carol@example.org", "member"))
	r.set(alice, publish("n", "draft", ""))
	r.set(alice, publish("n", "final", ""))
	r.set(carol, subscribe("n", carol))
	r.take()
	r.set(alice, configure("n", "access_model=open", "max_items=1", "notify_retract=1"))
	assert.Equal(t, []string{carol + " retract draft"}, r.events())
	assert.Equal(t, "draft", r.removed(carol))
}

func TestAFormerAdministratorGainsNoHistory(t *testing.T) {
	for name, stays := range map[string]string{"subscriber": subscribe("n", bob), "member": affiliate("n", "bob@example.org", "member")} {
		t.Run(name, func(t *testing.T) {
			store := memory.New()
			r := newRig(t, store, naive())
			r.set(alice, create("n", "access_model=authorize"))
			r.comeAndGo("early")
			r.close()

			r = newRig(t, store, naive(), pubsub.WithAdmins(wire.MustParseJID(bob)))
			r.set(bob, stays)
			r.comeAndGo("late")
			r.close()

			assert.Equal(t, "late", newRig(t, store, naive()).removed(bob))
		})
	}
}

func TestASubmittedRetractIsAnnouncedAsTheNodeSays(t *testing.T) {
	r := newRig(t, memory.New(), naive())
	r.set(alice, create("n", "notify_retract=1"))
	r.set(alice, publish("n", "a", ""))
	r.set(alice, publish("n", "b", ""))
	r.set(bob, subscribe("n", bob))
	r.take()
	r.set(alice, naively("remove", "id", "a"))
	r.set(alice, user(`<retract node='n' notify='0'><item id='b'/></retract>`))
	assert.Equal(t, []string{bob + " retract a"}, r.events())
}
