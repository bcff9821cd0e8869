package pubsub_test

import (
	"encoding/xml"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

func handler(child string, handle func(*pubsub.Tx, pubsub.Request) (*wire.Element, error)) []pubsub.Handler {
	return []pubsub.Handler{{
		Payload: xml.Name{Space: wire.NSPubSub, Local: "pubsub"},
		Child:   xml.Name{Space: wire.NSPubSub, Local: child},
		Handle:  handle,
	}}
}

func TestDoubleClaimsFailAtConstruction(t *testing.T) {
	pass := handler("x", func(*pubsub.Tx, pubsub.Request) (*wire.Element, error) { return nil, pubsub.ErrPass })
	field := []pubsub.Field{{Var: "{urn:example:x}f"}}
	visible := func(*pubsub.Tx, wire.JID, pubsub.Item) bool { return true }
	first := pubsub.Extension{Name: "first", Handlers: pass, NodeFields: field, Labels: true, Visible: visible}
	for want, second := range map[string]pubsub.Extension{
		"given twice":     {Name: "first"},
		"no name":         {},
		"the element":     {Name: "second", Handlers: pass},
		"{urn:example:x}": {Name: "second", PublishFields: field},
		"pubsub#title":    {Name: "second", NodeFields: []pubsub.Field{{Var: "pubsub#title"}}},
		"labels":          {Name: "second", Labels: true, Visible: visible},
		"bad default":     {Name: "second", NodeFields: []pubsub.Field{{Var: "b", Type: wire.FieldBoolean, Default: "yes"}}},
	} {
		_, err := pubsub.New(memory.New(), new(rig).collect, first, second)
		assert.ErrorContains(t, err, want)
	}
}

func TestAllChecksRunBeforeAnyWrite(t *testing.T) {
	applied := false
	r := newRig(t, memory.New(),
		pubsub.Extension{Name: "first", Apply: func(*pubsub.Tx, *pubsub.Change) error { applied = true; return nil }},
		pubsub.Extension{Name: "second", Check: func(tx *pubsub.Tx, _ *pubsub.Change) error {
			assert.False(t, tx.Exists())
			return wire.NewError(wire.Cancel, wire.NotAllowed, "no")
		}})
	assert.Equal(t, "not-allowed", outcome(r.ask(alice, "set", create("n"))))
	assert.False(t, applied)
}

func TestAHookMayRefuseWithABareCondition(t *testing.T) {
	r := newRig(t, memory.New(), pubsub.Extension{Name: "strict", Check: func(*pubsub.Tx, *pubsub.Change) error { return wire.Forbidden }})
	assert.Equal(t, wire.NewError(wire.Auth, wire.Forbidden, ""), r.ask(alice, "set", create("n")).Err())
}

func TestHandlerMayPassOrWriteOtherNodes(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		committed := 0
		r := newRig(t, store, pubsub.Extension{Name: "audit", Handlers: handler("items", func(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
			if tx.Key().Node != "watched" {
				return nil, pubsub.ErrPass
			}
			// A get that writes, to two nodes that nobody said it would need.
			tx.OnCommit(func() { committed++ })
			tx.Space("audit").Put("read", "yes")
			return tx.ItemsResult(nil), tx.Node("log").Change(&pubsub.Change{Kind: pubsub.Publish, Items: []pubsub.Item{{ID: req.Stanza.From.Local()}}})
		})})
		r.set(alice, create("watched"))
		assert.Equal(t, "item-not-found", outcome(r.ask(bob, "get", fetch("watched"))))
		r.view("watched", func(tx *pubsub.Tx) {
			_, ok := tx.Space("audit").Get("read")
			assert.False(t, ok, "undone with the write that failed")
		})
		r.set(alice, create("log"))
		r.get(bob, fetch("watched"))
		assert.Equal(t, []string{"bob"}, r.ids("log"))
		assert.Equal(t, 1, committed)
	})
}

// secrets labels the items whose payload says "secret", and shows them to alice only.
func secrets() pubsub.Extension {
	return pubsub.Extension{
		Name: "secrets", Labels: true,
		Traits: func(*pubsub.Tx) pubsub.Traits { return pubsub.Traits{Filtered: true} },
		Visible: func(_ *pubsub.Tx, viewer wire.JID, it pubsub.Item) bool {
			return it.Label == "" || viewer.Local() == "alice"
		},
		Check: func(_ *pubsub.Tx, c *pubsub.Change) error {
			for i, it := range c.Items {
				if el, _ := it.Payload.Element(); c.Kind == pubsub.Publish && el.Text() == "secret" {
					c.Items[i].Label = "secret"
				}
			}
			return nil
		},
	}
}

func TestVisibleHoldsOnEveryPath(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store, secrets())
		r.set(alice, create("n"))
		r.set(alice, subscribe("n", alice))
		r.set(bob, subscribe("n", bob))
		r.set(alice, user(`<publish node='n'>%s%s%s</publish>`, note("a", ""), note("b", ""), note("hidden", "secret")))
		assert.ElementsMatch(t, []string{alice + " publish a b hidden", bob + " publish a b"}, r.events())
		r.set(carol, subscribe("n", carol))
		assert.Equal(t, []string{carol + " publish b"}, r.events())

		for _, request := range []string{
			fetch("n"), fetchPage("n", `<max>1</max><before/>`), disco(wire.NSDiscoItems, "n"),
			user(`<items node='n' max_items='1'/>`), user(`<items node='n'><item id='hidden'/></items>`),
		} {
			assert.NotContains(t, r.get(bob, request).String(), "hidden")
			assert.Contains(t, r.get(alice, request).String(), "hidden")
		}
		assert.Contains(t, r.get(bob, fetchPage("n", `<max>0</max>`)).String(), "<count>2</count>")
		assert.Equal(t, "item-not-found", outcome(r.ask(bob, "get", fetchPage("n", `<after>hidden</after>`))))

		r.set(alice, retract("n", "hidden"))
		assert.Equal(t, []string{alice + " retract hidden"}, r.events())
		r.set(alice, publish("n", "b", "secret"))
		assert.Equal(t, []string{alice + " retract b", bob + " retract b", carol + " retract b", alice + " publish b"}, r.events())

		r.close()
		r = newRig(t, store)
		assert.Equal(t, []string{"a"}, itemIDs(r.get(bob, fetch("n"))), "labels hide items while their extension is off")
		assert.Equal(t, []string{"a", "b"}, r.ids("n"))
	})
}

func TestSettingsOutliveTheirExtension(t *testing.T) {
	const field = "{urn:pubsubx:0}colour"
	store, colour := memory.New(), pubsub.Extension{Name: "colour", NodeFields: []pubsub.Field{{Var: field, Default: "red"}}}
	r := newRig(t, store, colour)
	r.set(alice, create("n", field+"=blue"))

	without := newRig(t, store)
	assert.Equal(t, "not-acceptable", outcome(without.ask(alice, "set", configure("n", field+"=green"))))
	without.set(alice, configure("n", "title=x"))
	r.view("n", func(tx *pubsub.Tx) {
		assert.Equal(t, []string{"x", "blue"}, []string{tx.Config().Title, tx.Config().Values.Get(field)})
	})
}

func TestDueRunsAtTheEarliestTime(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		start := time.Now()
		woken := make(chan time.Duration, 10)
		r := newRig(t, store, pubsub.Extension{Name: "timer", Due: func(tx *pubsub.Tx) error {
			tx.OnCommit(func() { woken <- time.Since(start) })
			return nil
		}})
		r.set(alice, create("n"))
		for _, d := range []time.Duration{time.Hour, 3 * time.Second, time.Minute} {
			require.NoError(t, r.Update(t.Context(), nodeKey("n"), func(tx *pubsub.Tx) error { tx.WakeAt(start.Add(d)); return nil }))
		}
		time.Sleep(2 * time.Hour)
		synctest.Wait()
		require.Len(t, woken, 1)
		assert.Equal(t, 3*time.Second, <-woken)
	})
}

func TestViewCannotWrite(t *testing.T) {
	r := newRig(t, memory.New())
	r.set(alice, create("n"))
	err := r.View(t.Context(), nodeKey("n"), func(tx *pubsub.Tx) error { tx.Space("x").Put("k", "v"); return nil })
	assert.ErrorContains(t, err, "cannot write")
}

func TestEachServiceGetsItsOwnState(t *testing.T) {
	counter := pubsub.Extension{Name: "counter", PerService: func() pubsub.Extension {
		var count string
		return pubsub.Extension{Name: "counter", Handlers: handler("count", func(*pubsub.Tx, pubsub.Request) (*wire.Element, error) {
			count += "|"
			return wire.New("urn:example:x", "count", "is", count), nil
		})}
	}}
	first, second := newRig(t, memory.New(), counter), newRig(t, memory.New(), counter)
	count := func(r *rig) string { return r.get("alice@example.org/a", user(`<count/>`)).First().Attr("is") }
	assert.Equal(t, []string{"|", "||", "|"}, []string{count(first), count(first), count(second)})
}
