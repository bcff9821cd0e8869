package pubsub_test

import (
	"encoding/xml"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

const nsNaive = "urn:example:naive"

// naive is an extension that writes and reveals in the obvious way, and knows of no other.
func naive() pubsub.Extension {
	type handle = func(*pubsub.Tx, pubsub.Request) (*wire.Element, error)
	change := func(kind pubsub.ChangeKind, apply func(*pubsub.Tx, *pubsub.Change) error) handle {
		return func(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
			c := &pubsub.Change{Kind: kind, Actor: req.Stanza.From}
			if id := req.Element.Attr("id"); id != "" {
				c.Items = []pubsub.Item{{ID: id}}
			}
			c.Subscription.JID, _ = wire.ParseJID(req.Element.Attr("jid"))
			return nil, apply(tx, c)
		}
	}
	e := pubsub.Extension{Name: "naive"}
	for name, h := range map[string]handle{
		"put":    change(pubsub.Publish, (*pubsub.Tx).Submit),
		"remove": change(pubsub.Retract, (*pubsub.Tx).Submit),
		"clear":  change(pubsub.Purge, (*pubsub.Tx).Submit),
		"join":   change(pubsub.Subscribe, (*pubsub.Tx).Submit),
		"leave":  change(pubsub.Unsubscribe, (*pubsub.Tx).Submit),
		"force":  change(pubsub.Retract, (*pubsub.Tx).Change),
		"all": func(tx *pubsub.Tx, _ pubsub.Request) (*wire.Element, error) {
			return tx.ItemsResult(slices.Collect(tx.Items(pubsub.ItemQuery{}))), nil
		},
		"removed": func(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
			r, err := tx.Reader(req.Stanza.From)
			if err != nil {
				return nil, err
			}
			var gated, asked []string
			for it := range r.Removals(0) {
				gated = append(gated, it.ID)
			}
			for it := range tx.Removals(0) {
				if tx.Visible(req.Stanza.From, it) {
					asked = append(asked, it.ID)
				}
			}
			return wire.New(nsNaive, "removed", "gated", strings.Join(gated, " "), "asked", strings.Join(asked, " "),
				"horizon", strconv.FormatUint(r.Horizon(), 10)), nil
		},
	} {
		e.Handlers = append(e.Handlers, pubsub.Handler{Payload: xml.Name{Space: nsNaive, Local: name}, Handle: h})
	}
	return e
}

func naively(verb string, attrs ...string) string {
	return wire.New(nsNaive, verb, append([]string{"node", "n"}, attrs...)...).String()
}

// removed returns the removals that an entity is told of.
func (r *rig) removed(from string) string {
	r.tb.Helper()
	el := r.get(from, naively("removed")).First()
	require.Equal(r.tb, el.Attr("gated"), el.Attr("asked"), "the Reader and Tx.Visible agree")
	return el.Attr("gated")
}

func (r *rig) comeAndGo(id string) {
	r.tb.Helper()
	r.set(alice, publish("n", id, ""))
	r.set(alice, retract("n", id))
}

// censor hides the items whose ids begin with "secret" from all but carol.
func censor() pubsub.Extension {
	return pubsub.Extension{Name: "censor", Visible: func(_ *pubsub.Tx, viewer wire.JID, it pubsub.Item) bool {
		return !strings.HasPrefix(it.ID, "secret") || viewer.Local() == "carol"
	}}
}

// keeper has the nodes with a title keep their items.
func keeper() pubsub.Extension {
	return pubsub.Extension{Name: "keeper", Traits: func(tx *pubsub.Tx) pubsub.Traits {
		return pubsub.Traits{Keeps: tx.Config().Title != ""}
	}}
}

func TestHiddenItemsAreSafeFromEveryVerb(t *testing.T) {
	r := newRig(t, memory.New(), naive(), censor())
	r.set(alice, create("n"))
	r.set(alice, affiliate("n", "bob@example.org", "publisher"))
	r.set(alice, publish("n", "secret", ""))
	r.set(alice, publish("n", "plain", ""))

	for request, want := range map[string]string{
		retract("n", "secret"):             "item-not-found",
		naively("remove", "id", "secret"):  "item-not-found",
		naively("remove", "id", "missing"): "item-not-found",
		publish("n", "secret", ""):         "forbidden",
		naively("put", "id", "secret"):     "forbidden",
		naively("clear"):                   "forbidden",
	} {
		assert.Equal(t, want, outcome(r.ask(bob, "set", request)), request)
	}
	assert.Equal(t, []string{"plain"}, itemIDs(r.get(bob, naively("all"))))
	assert.Equal(t, []string{"secret", "plain"}, itemIDs(r.get(carol, naively("all"))))

	r.set(bob, publish("n", "secret-own", ""))
	r.set(bob, publish("n", "secret-own", "again"))
	r.set(bob, naively("remove", "id", "secret-own"))
	r.set(alice, naively("clear"))
}

func TestOneWhoCannotReadIsNotToldWhichIDsExist(t *testing.T) {
	r := newRig(t, memory.New())
	r.set(alice, create("n", "access_model=whitelist", "publish_model=open", "title=Plans"))
	r.set(alice, publish("n", "a", ""))
	assert.Equal(t, "forbidden", outcome(r.ask(bob, "set", retract("n", "a"))))
	assert.Equal(t, "forbidden", outcome(r.ask(bob, "set", retract("n", "b"))))

	guarded := func(field string) string {
		return outcome(r.ask(bob, "set", user(`<publish node='n'>%s</publish><publish-options>%s</publish-options>`, note("b", ""), form(field))))
	}
	assert.Equal(t, "conflict precondition-not-met", guarded("title=Plans"))
	assert.Equal(t, "ok", guarded("access_model=whitelist"))
}

func TestSubmittedSubscriptionsFollowTheAccessModel(t *testing.T) {
	r := newRig(t, memory.New(), naive())
	r.set(alice, create("n", "access_model=authorize"))
	r.set(bob, naively("join", "jid", bob))
	r.set(bob, naively("join", "jid", bob))
	assert.Equal(t, "not-authorized not-subscribed", outcome(r.ask(bob, "get", fetch("n"))), "nobody approves themselves")
	assert.Equal(t, "forbidden", outcome(r.ask(bob, "set", naively("join", "jid", carol))))
	assert.Equal(t, "forbidden", outcome(r.ask(carol, "set", naively("leave", "jid", bob))))
	r.set(alice, naively("join", "jid", bob))
	r.get(bob, fetch("n"))
}

func TestOwnerHandsOverInAnyOrder(t *testing.T) {
	r := newRig(t, memory.New())
	r.set(alice, create("n"))
	r.set(alice, owner(`<affiliations node='n'><affiliation jid='alice@example.org' affiliation='none'/>
		<affiliation jid='carol@example.org' affiliation='member'/><affiliation jid='bob@example.org' affiliation='owner'/></affiliations>`))
	r.set(bob, configure("n", "title=Mine"))
}

func TestReadersLearnOnlyOfRemovalsSinceTheyHadAccess(t *testing.T) {
	approve := owner(`<subscriptions node='n'><subscription jid='%s' subscription='subscribed'/></subscriptions>`, bob)
	bobIs := func(affiliation string) string { return affiliate("n", "bob@example.org", affiliation) }
	for name, c := range map[string]struct {
		model          string
		before, letsIn []string
		want           string
	}{
		"opened":               {"whitelist", nil, []string{configure("n", "access_model=open")}, "late"},
		"made a member":        {"whitelist", nil, []string{bobIs("member")}, "late"},
		"approved":             {"authorize", nil, []string{approve}, "late"},
		"no longer an outcast": {"open", []string{bobIs("outcast")}, []string{bobIs("none")}, "late"},
		"no longer blind":      {"open", []string{bobIs("publish-only")}, []string{bobIs("publisher")}, "late"},
		"a member again":       {"whitelist", []string{bobIs("member"), bobIs("none")}, []string{bobIs("member")}, "late"},
		"opened, then member":  {"whitelist", nil, []string{configure("n", "access_model=open"), bobIs("member")}, "late"},
		"opened, then subscribed": {
			"whitelist", nil, []string{configure("n", "access_model=open"), approve, configure("n", "access_model=authorize")}, "late",
		},
		"promoted":               {"open", nil, []string{bobIs("member"), configure("n", "access_model=whitelist")}, "early late"},
		"approved before opened": {"authorize", []string{approve}, []string{configure("n", "access_model=open")}, "early late"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, memory.New(), naive())
			r.set(alice, create("n", "access_model="+c.model))
			r.set(alice, affiliate("n", "carol@example.org", "member"))
			for _, request := range c.before {
				r.set(alice, request)
			}
			r.comeAndGo("early")
			for _, request := range c.letsIn {
				r.set(alice, request)
			}
			r.comeAndGo("late")
			assert.Equal(t, c.want, r.removed(bob))
			assert.Equal(t, "early late", r.removed(carol), "a member all along loses nothing")
		})
	}
}

func TestAdministratorsComeAndGo(t *testing.T) {
	store := memory.New()
	r := newRig(t, store, naive())
	r.set(alice, create("n", "access_model=whitelist"))
	r.comeAndGo("early")
	r.close()

	r = newRig(t, store, naive(), pubsub.WithAdmins(wire.MustParseJID(bob)))
	assert.Empty(t, r.removed(bob))
	r.set(bob, subscribe("n", bob))
	r.comeAndGo("late")
	assert.Equal(t, "late", r.removed(bob))
	assert.Equal(t, "early late", r.removed(alice))
	r.close()

	r = newRig(t, store)
	r.set(alice, publish("n", "private", ""))
	assert.Equal(t, []string{bob + " subscription none"}, r.events())
}

func TestOtherHidingExtensionsResetHistory(t *testing.T) {
	store := memory.New()
	r := newRig(t, store, naive())
	r.set(alice, create("n"))
	renamed := censor()
	renamed.Scheme = "other"
	for _, c := range []struct {
		with   []pubsub.Option
		resets bool
	}{
		{[]pubsub.Option{keeper()}, false},
		{[]pubsub.Option{censor()}, true},
		{[]pubsub.Option{keeper(), censor()}, false},
		{[]pubsub.Option{renamed}, true},
		{nil, true},
	} {
		before := r.revision("n")
		r.close()
		r = newRig(t, store, append(c.with, naive())...)
		horizon, err := strconv.ParseUint(r.get(bob, naively("removed")).First().Attr("horizon"), 10, 64)
		require.NoError(t, err)
		assert.Equal(t, c.resets, horizon > before)
	}
}

func TestConfigurationEventHoldsWhatItsRecipientMayKnow(t *testing.T) {
	r := newRig(t, memory.New(), pubsub.Extension{Name: "fields", NodeFields: []pubsub.Field{
		{Var: "{x}plain"}, {Var: "{x}public", Public: true}, {Var: "{x}secret", Secret: true},
	}})
	r.set(alice, create("n", "notify_config=1", "publish_model=open", "{x}plain=PLAIN", "{x}public=PUBLIC", "{x}secret=SECRET"))
	r.set(alice, subscribe("n", alice))
	r.set(bob, subscribe("n", bob))
	r.set(alice, configure("n", "title=TITLE"))
	told := map[string][]string{}
	for _, st := range r.take() {
		for _, value := range []string{"TITLE", "PUBLIC", "PLAIN", "SECRET"} {
			if strings.Contains(st.String(), value) {
				told[st.To.String()] = append(told[st.To.String()], value)
			}
		}
	}
	assert.Equal(t, map[string][]string{alice: {"TITLE", "PUBLIC", "PLAIN", "SECRET"}, bob: {"TITLE", "PUBLIC"}}, told)

	guarded := func(from, field string) string {
		return outcome(r.ask(from, "set", user(`<publish node='n'>%s</publish><publish-options>%s</publish-options>`, note(from, ""), form(field))))
	}
	assert.Equal(t, "ok", guarded(bob, "{x}plain=PLAIN"))
	assert.Equal(t, "ok", guarded(alice, "{x}secret=SECRET"))
	assert.Equal(t, "conflict precondition-not-met", guarded(bob, "{x}secret=SECRET"))
}

func TestSubscriberThatAnExtensionRefusesGetsNoEvents(t *testing.T) {
	r := newRig(t, memory.New(), pubsub.Extension{Name: "block", Authorize: func(tx *pubsub.Tx, entity wire.JID, _ pubsub.Action) error {
		if tx.Config().Title != "" && tx.Config().Title == entity.Local() {
			return wire.Forbidden
		}
		return nil
	}})
	r.set(alice, create("n"))
	r.set(bob, subscribe("n", bob))
	r.set(carol, subscribe("n", carol))
	r.set(alice, configure("n", "title=bob"))
	r.set(alice, publish("n", "a", ""))
	assert.Equal(t, []string{carol + " publish a"}, r.events())
}

func TestKeptItemsOutlastLimitsAndTheirKeeper(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, all := memory.New(), []string{"a", "b", "c"}
		r := newRig(t, store, keeper())
		r.set(alice, create("n", "title=Kept", "max_items=max", "item_expire=60"))
		r.set(alice, affiliate("n", "bob@example.org", "publisher"))
		r.set(alice, publish("n", "a", ""))
		r.set(alice, publish("n", "b", ""))
		r.set(bob, publish("n", "c", ""))

		janitor := pubsub.Extension{Name: "janitor", Due: func(tx *pubsub.Tx) error {
			return tx.Change(&pubsub.Change{Kind: pubsub.Purge})
		}}
		for _, with := range [][]pubsub.Option{{keeper()}, nil} {
			r.close()
			r = newRig(t, store, append(with, naive(), janitor, pubsub.WithLimits(pubsub.Limits{ItemsPerNode: 2}))...)
			time.Sleep(time.Hour)
			assert.Equal(t, "conflict node-full", outcome(r.ask(alice, "set", publish("n", "d", ""))))
			for _, request := range []string{retract("n", "c"), publish("n", "a", ""), naively("force", "id", "a"), naively("clear")} {
				assert.Equal(t, "forbidden", outcome(r.ask(bob, "set", request)), request)
			}
			assert.NotEqual(t, "ok", outcome(r.ask(alice, "set", configure("n", "persist_items=0"))))
			r.set(bob, publish("n", "c", "again"))
			r.set(alice, configure("n", "description=Other settings can still change"))
			assert.Equal(t, all, r.ids("n"))
		}

		r.set(alice, retract("n", "a"))
		require.NoError(t, r.Update(t.Context(), nodeKey("n"), func(tx *pubsub.Tx) error {
			return tx.Change(&pubsub.Change{Kind: pubsub.Retract, Items: []pubsub.Item{{ID: "b"}}})
		}))
		assert.Equal(t, []string{"c"}, r.ids("n"))

		r.close()
		woken := make(chan struct{}, 1)
		back := keeper()
		back.Due = func(tx *pubsub.Tx) error { tx.OnCommit(func() { woken <- struct{}{} }); return nil }
		newRig(t, store, back)
		time.Sleep(11 * time.Second)
		assert.Len(t, woken, 1, "a keeper that is back hears of its node without a request")
	})
}
