package pubsub_test

import (
	"fmt"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/internal/test/xmlgen"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

// These are faults that users of other pubsub services have reported.

func TestRefusedSettingChangesNothing(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		r.set(alice, create("n", "max_items=1"))
		before := r.get(alice, owner(`<configure node='n'/>`))
		assert.Equal(t, "not-acceptable", outcome(r.ask(alice, "set", configure("n", "title=new", "max_items=10000001"))))
		assert.Equal(t, before.String(), r.get(alice, owner(`<configure node='n'/>`)).String())

		r.set(alice, configure("n", "max_items=max"))
		r.set(alice, publish("n", "a", ""))
		r.set(alice, publish("n", "b", ""))
		assert.Equal(t, []string{"a", "b"}, r.ids("n"))
	})
}

func TestRejectingNodeEvictsNothing(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		r.set(alice, create("n", "max_items=1", "publish_node_full=reject"))
		r.set(alice, publish("n", "a", ""))
		assert.Equal(t, "conflict node-full", outcome(r.ask(alice, "set", publish("n", "b", ""))))
		r.set(alice, publish("n", "a", "an overwrite takes no room"))
		assert.Equal(t, []string{"a"}, r.ids("n"))

		r.set(alice, configure("n", "max_items=2"))
		r.set(alice, publish("n", "b", ""))
		assert.Equal(t, "not-acceptable", outcome(r.ask(alice, "set", configure("n", "max_items=1"))))
		assert.Equal(t, []string{"a", "b"}, r.ids("n"))
	})
}

func TestOverwriteLeavesNoStaleCopy(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		r.set(alice, publish("n", "x", "1"))
		r.set(alice, publish("n", "x", "2"))
		r.set(bob, subscribe("n", bob))
		last, ok := client.DecodeEvent(r.take()[0])
		require.True(t, ok)
		for _, items := range [][]client.Item{
			last.Items,
			resultItems(r.get(bob, fetch("n"))),
			resultItems(r.get(bob, user(`<items node='n'><item id='x'/></items>`))),
		} {
			require.Len(t, items, 1)
			assert.Equal(t, "2", items[0].Payload.Text())
		}
	})
}

func TestSubscriptionsSurviveReopening(t *testing.T) {
	path := filepath.Join(t.TempDir(), "pubsub.db")
	open := func() (*rig, *sqlite.Store) {
		store, err := sqlite.Open(t.Context(), path)
		require.NoError(t, err)
		return newRig(t, store), store
	}
	r, store := open()
	r.set(alice, create("n"))
	r.set(bob, subscribe("n", bob))
	r.close()
	require.NoError(t, store.Close())

	r, store = open()
	listed := r.get(bob, user(`<subscriptions/>`)).First().Child(wire.NSPubSub, "subscriptions").Child(wire.NSPubSub, "subscription")
	assert.Equal(t, []string{"n", bob}, []string{listed.Attr("node"), listed.Attr("jid")})
	r.set(alice, publish("n", "a", ""))
	assert.Equal(t, []string{bob + " publish a"}, r.events())
	r.close()
	require.NoError(t, store.Close())
}

func TestPaging(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		var all []string
		for i := 1; i <= 25; i++ {
			all = append(all, strconv.Itoa(i))
			r.set(alice, publish("n", strconv.Itoa(i), ""))
			if i == 5 {
				assert.Equal(t, []string{"3", "4", "5"}, itemIDs(r.get(bob, fetchPage("n", `<max>3</max><before/>`))))
			}
		}
		for _, c := range []struct {
			set      string
			from, to int
		}{
			{`<max>10</max>`, 0, 10},
			{`<max>10</max><after>10</after>`, 10, 20},
			{`<max>10</max><after>20</after>`, 20, 25},
			{`<max>10</max><before>6</before>`, 0, 5},
			{`<max>2</max><before>20</before>`, 17, 19},
			{`<max>4</max><index>7</index>`, 7, 11},
		} {
			reply := r.get(bob, fetchPage("n", c.set))
			assert.Equal(t, all[c.from:c.to], itemIDs(reply), c.set)
			page, err := wire.DecodePage(reply.First().Child(wire.NSRSM, "set"))
			require.NoError(t, err)
			assert.Equal(t, &wire.Page{First: all[c.from], Last: all[c.to-1], Index: &c.from, Count: new(25), Bookmark: page.Bookmark}, page, c.set)
		}
	})
}

func TestPagingGoesOnWhenItsCursorMoves(t *testing.T) {
	for _, change := range []string{publish("n", "2", "again"), retract("n", "2")} {
		r := newRig(t, memory.New())
		for i := 1; i <= 4; i++ {
			r.set(alice, publish("n", strconv.Itoa(i), ""))
		}
		page, err := wire.DecodePage(r.get(bob, fetchPage("n", `<max>2</max>`)).First().Child(wire.NSRSM, "set"))
		require.NoError(t, err)
		r.set(alice, change)
		next := &wire.PageRequest{Max: new(2), After: page.Last, Bookmark: page.Bookmark}
		assert.Equal(t, []string{"3", "4"}, itemIDs(r.get(bob, user(`<items node='n'/>%s`, next.Element()))))
		next.Bookmark = "-"
		assert.Equal(t, "bad-request", outcome(r.ask(bob, "get", user(`<items node='n'/>%s`, next.Element()))))
	}
}

func TestResultComesBeforeEvent(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		r.set(alice, create("n"))
		r.set(alice, subscribe("n", alice))
		for i := range 50 {
			r.postIQ(alice, "set", strconv.Itoa(i), publish("n", strconv.Itoa(i), ""))
		}
		sent := r.take()
		require.Len(t, sent, 100)
		for i := range 50 {
			assert.Equal(t, strconv.Itoa(i), sent[2*i].ID)
			event, _ := client.DecodeEvent(sent[2*i+1])
			assert.Equal(t, strconv.Itoa(i), event.Items[0].ID)
		}
	})
}

func TestEveryFieldIsAPrecondition(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		r.set(alice, create("n", "title=News"))
		config, err := wire.DecodeForm(r.get(alice, owner(`<configure node='n'/>`)).First().Child(wire.NSOwner, "configure").Child(wire.NSData, "x"))
		require.NoError(t, err)
		require.Greater(t, len(config.Fields), 20)
		with := func(id string, f wire.Field) string {
			options := &wire.Form{Type: wire.FormSubmit, Fields: []wire.Field{f}}
			return outcome(r.ask(alice, "set", user(`<publish node='n'>%s</publish><publish-options>%s</publish-options>`, note(id, ""), options.Element())))
		}
		for _, f := range config.Fields {
			assert.Equal(t, "ok", with("kept", wire.Field{Var: f.Var, Values: f.Values}), f.Var)
			assert.Equal(t, "conflict precondition-not-met", with("refused", wire.TextField(f.Var, "7")), f.Var)
		}
		assert.Equal(t, "ok", with("kept", wire.TextField("pubsub#persist_items", "true")))
		assert.Equal(t, "conflict precondition-not-met", with("refused", wire.TextField("pubsub#invented", "1")))
		assert.Equal(t, []string{"kept"}, r.ids("n"))

		invented := user(`<publish node='new'>%s</publish><publish-options>%s</publish-options>`, note("a", ""), form("invented=1"))
		assert.Equal(t, "conflict precondition-not-met", outcome(r.ask(alice, "set", invented)))
		assert.Equal(t, "item-not-found", outcome(r.ask(alice, "get", fetch("new"))))
	})
}

func TestBareEventsLeaveRetrievalAlone(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		r.set(alice, create("n", "deliver_payloads=0"))
		r.set(bob, subscribe("n", bob))
		r.set(alice, publish("n", "a", "text"))
		event, _ := client.DecodeEvent(r.take()[0])
		require.Len(t, event.Items, 1)
		assert.Nil(t, event.Items[0].Payload)
		assert.Equal(t, "text", resultItems(r.get(bob, fetch("n")))[0].Payload.Text())
	})
}

func TestPayloadsKeepTheirInfoset(t *testing.T) {
	awkward := `<p xmlns='urn:example:p' xml:lang='de' o:a='1&#10;2'>one <b>two</b> three<c xmlns=''/><![CDATA[<&>]]>&#13;😀</p>`
	infoset, err := xmlgen.Infoset(`<p xmlns:o='urn:example:o'` + awkward[2:])
	require.NoError(t, err)
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		r.set(alice, create("n"))
		r.set(bob, subscribe("n", bob))
		for seed := range 100 {
			p := xmlgen.Payload{XML: awkward, Outer: `xmlns:o='urn:example:o'`, Infoset: infoset}
			if seed > 0 {
				p = rapid.Custom(func(t *rapid.T) xmlgen.Payload { return xmlgen.Payloads().Draw(t, "payload") }).Example(seed)
			}
			r.set(alice, user(`<publish node='n' %s><item id='a'>%s</item></publish>`, p.Outer, p.XML))
			for _, st := range []wire.Stanza{r.take()[0], r.get(bob, fetch("n"))} {
				read, err := wire.ParseStanza(st.String())
				require.NoError(t, err)
				parent := read.First()
				got, err := xmlgen.Infoset(client.DecodeItems(parent.Child(parent.Space, "items"))[0].Payload.String())
				require.NoError(t, err)
				require.Equal(t, p.Infoset, got, "seed %d: %s", seed, p.XML)
			}
		}
	})
}

func TestServicesAreKeptApart(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		services := []string{"one.example.org", "two.example.org"}
		for _, r.to = range services {
			r.set(alice, create("n"))
		}
		r.set(bob, subscribe("n", bob))
		for _, r.to = range services {
			r.set(alice, publish("n", "a", r.to))
		}
		sent := r.take()
		require.Len(t, sent, 1)
		assert.Equal(t, services[1], sent[0].From.String())
		for _, r.to = range services {
			assert.Equal(t, r.to, resultItems(r.get(bob, fetch("n")))[0].Payload.Text())
		}
	})
}

func subscriber(i int) string { return fmt.Sprintf("user%06d@example.org/r", i) }
