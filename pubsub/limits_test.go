package pubsub_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

func TestRefusalsNameTheirLimit(t *testing.T) {
	limits := pubsub.Limits{
		StanzaSize: 5000, Depth: 8, PayloadSize: 500, NameLength: 30, ItemsPerRequest: 3,
		ItemsPerNode: 7, NodesPerEntity: 2, SubscriptionsPerEntity: 1,
	}
	r := newRig(t, memory.New(), pubsub.WithLimits(limits))
	long := strings.Repeat
	r.set(alice, publish("n", long("i", 30), long("<a>", 3)+long("</a>", 3)))
	r.set(alice, subscribe("n", alice))
	revision := r.revision("n")
	r.take()
	refused := func(request, want string, limit int) {
		t.Helper()
		reply := r.ask(alice, "set", request)
		require.Equal(t, want, outcome(reply), "%.200s", request)
		assert.Contains(t, reply.Err().Text, strconv.Itoa(limit))
	}
	four := note("a", "") + note("b", "") + note("c", "") + note("d", "")
	refused(publish("n", "a", long("x", 5000)), "policy-violation", 5000)
	refused(publish("n", "a", long("<a>", 4)+long("</a>", 4)), "policy-violation", 8)
	refused(publish("n", "a", long("x", 500)), "not-acceptable payload-too-big", 500)
	refused(publish("n", "a", "<![CDATA["+long("&", 100)+"]]>"), "not-acceptable payload-too-big", 500)
	refused(publish("n", long("i", 31), ""), "policy-violation", 30)
	refused(create(long("n", 31)), "policy-violation", 30)
	refused(create(long("n", 2000)), "policy-violation", 30)
	refused(user(`<publish node='n'>%s</publish>`, four), "policy-violation", 3)
	refused(user(`<retract node='n'>%s</retract>`, four), "policy-violation", 3)
	refused(configure("n", "max_items=8"), "not-acceptable", 7)
	refused(subscribe("n", "alice@example.org"), "policy-violation too-many-subscriptions", 1)
	r.set(alice, create("second"))
	refused(create("third"), "policy-violation", 2)
	assert.Equal(t, revision, r.revision("n"))
	assert.Empty(t, r.take())

	r.set(alice, owner(`<delete node='n'/>`))
	r.set(alice, create("third"))
	r.set(alice, subscribe("third", alice))
}

func TestLimitsMustAgree(t *testing.T) {
	for _, l := range []pubsub.Limits{{PayloadSize: 400 << 10}, {ResultSize: 1000}, {Depth: -1}, {NameLength: 2000}} {
		_, err := pubsub.New(memory.New(), new(rig).collect, pubsub.WithLimits(l))
		assert.ErrorContains(t, err, "limit", "%+v", l)
	}
}

// In these tests the rig also checks the size of every stanza.

func TestLargeItemsAreCutAndPaged(t *testing.T) {
	r := newRig(t, memory.New())
	r.set(alice, create("n"))
	r.set(bob, subscribe("n", bob))
	big := strings.Repeat("x", 250<<10)
	r.set(alice, user(`<publish node='n'>%s%s%s</publish>`, note("a", big), note("b", big), note("c", "")))
	assert.Equal(t, []string{bob + " publish a", bob + " publish b c"}, r.events())

	for request, want := range map[string][]string{
		fetch("n"):                              {"a"},
		fetchPage("n", `<after>a</after>`):      {"b", "c"},
		user(`<items node='n' max_items='3'/>`): {"b", "c"},
		user(`<items node='n'><item id='b'/><item id='a'/></items>`): {"b"},
	} {
		reply := r.get(bob, request)
		assert.Equal(t, want, itemIDs(reply), request)
		assert.NotNil(t, reply.First().Child(wire.NSRSM, "set"), request)
	}
}

func TestLongListsAreCutAndPaged(t *testing.T) {
	r := newRig(t, memory.New(), pubsub.WithLimits(pubsub.Limits{PayloadSize: 1 << 10, ResultSize: 33 << 10}))
	r.set(alice, create("n"))
	const total = 1500
	for i := range total {
		r.postIQ(subscriber(i), "set", "s", subscribe("n", subscriber(i)))
		r.postIQ(bob, "set", "c", create("node-"+strconv.Itoa(i)))
	}
	r.take()
	for name, c := range map[string]struct {
		from, open, end string
		want            int
	}{
		"subscribers":  {alice, `<pubsub xmlns='` + wire.NSOwner + `'><subscriptions node='n'/>`, `</pubsub>`, total},
		"affiliations": {bob, `<pubsub xmlns='` + wire.NSPubSub + `'><affiliations/>`, `</pubsub>`, total},
		"nodes":        {carol, `<query xmlns='` + wire.NSDiscoItems + `'>`, `</query>`, total + 1},
	} {
		seen, pages := map[string]int{}, 0
		for set := ""; ; pages++ {
			payload := r.get(c.from, c.open+set+c.end).First()
			list := payload
			if payload.Name == "pubsub" {
				list = payload.Children[0].(*wire.Element)
			}
			for entry := range list.Elements() {
				if entry.Space != wire.NSRSM {
					seen[entry.String()]++
				}
			}
			page, err := wire.DecodePage(payload.Child(wire.NSRSM, "set"))
			require.NoError(t, err)
			if page == nil || page.Last == "" {
				break
			}
			set = (&wire.PageRequest{After: page.Last}).Element().String()
		}
		assert.Len(t, seen, c.want, name)
		assert.Greater(t, pages, 1, name)
		for entry, n := range seen {
			require.Equal(t, 1, n, entry)
		}
	}
}

func TestUsersTextCannotOutgrowAStanza(t *testing.T) {
	r := newRig(t, memory.New())
	assert.Equal(t, "not-acceptable", outcome(r.ask(alice, "set", create("n", "title="+strings.Repeat("<", 5000)))))
	r.set(alice, create("n", "title="+strings.Repeat("'", 15_000)))
	r.get(bob, disco(wire.NSDiscoInfo, "n"))

	r.postIQ(alice, "set", strings.Repeat("i", 500<<10), publish("n", "a", ""))
	assert.Empty(t, r.take(), "not even an error fits beside that id")
	assert.Empty(t, r.ids("n"))
}

func TestOrdinaryVariety(t *testing.T) {
	r := newRig(t, memory.New())
	r.post(`<c:iq xmlns:c="jabber:component:accept" xmlns:p="%s" from="Alice@EXAMPLE.org/a" to="PubSub.Example.ORG" type="set" id="1">
		<p:pubsub> <unknown xmlns="urn:example:x" node="other"/>
			<p:create node="&#110;"/>
			<p:configure> <x xmlns="jabber:x:data" type="submit">
				<field var="pubsub#notify_retract"> <value> true </value> </field>
				<field var="pubsub#max_items"><value><![CDATA[01]]></value></field>
				<field var="x-unknown"><value>1</value></field>
			</x> </p:configure>
		</p:pubsub>
	</c:iq>`, wire.NSPubSub)
	require.Equal(t, []string{"1 ok"}, outcomes(r.take()))
	r.set(bob, subscribe("n", "BOB@example.ORG/b"))
	r.set(alice, publish("n", "a", ""))
	r.set(alice, user("\n<publish node='n'>\n <item id='b' publisher='carol@example.org'>\n  <note xmlns='urn:example:note'/>\n </item>\n</publish>\n"))
	assert.Equal(t, []string{bob + " publish a", bob + " publish b", bob + " retract a"}, r.events())
	item := resultItems(r.get(bob, fetch("n")))[0]
	assert.Equal(t, client.Item{ID: "b", Publisher: wire.MustParseJID("alice@example.org"), Payload: item.Payload}, item)
}

func TestPreconditionsAreNeverPassedOver(t *testing.T) {
	r := newRig(t, memory.New())
	r.set(alice, create("open"))
	private := form("access_model=whitelist")
	for name, options := range map[string]string{
		"a second element":         `<publish-options>` + form() + `</publish-options><publish-options>` + private + `</publish-options>`,
		"a second form":            `<publish-options>` + form() + private + `</publish-options>`,
		"a form with no namespace": `<publish-options>` + strings.Replace(private, wire.NSData, "", 1) + `</publish-options>`,
		"a form that is cancelled": `<publish-options>` + strings.Replace(private, "submit", "cancel", 1) + `</publish-options>`,
	} {
		for _, node := range []string{"open", "new"} {
			reply := r.ask(alice, "set", user(`<publish node='%s'>%s</publish>%s`, node, note("a", ""), options))
			assert.Equal(t, "bad-request", outcome(reply), name)
		}
	}
	assert.Empty(t, r.ids("open"))
	assert.Zero(t, r.revision("new"))
	r.set(alice, user(`<publish node='open'>%s</publish><publish-options/>`, note("a", "")))
}

// A host that builds elements itself can hand over what no XML parser would.
func TestNamesMustBeText(t *testing.T) {
	r := newRig(t, memory.New())
	r.set(alice, create("n"))
	for _, bad := range []string{"a\x00b", "a\xffb"} {
		for node, c := range map[string]pubsub.Change{
			bad: {Kind: pubsub.Create},
			"n": {Kind: pubsub.Publish, Items: []pubsub.Item{{ID: bad}}},
		} {
			require.ErrorIs(t, r.Update(t.Context(), nodeKey(node), func(tx *pubsub.Tx) error { return tx.Change(&c) }), wire.BadRequest)
		}
		err := r.Update(t.Context(), nodeKey("n"), func(tx *pubsub.Tx) error {
			return tx.Change(&pubsub.Change{Kind: pubsub.Delete, Redirect: bad})
		})
		assert.ErrorIs(t, err, wire.BadRequest)
	}
}

func TestALowerLimitEvictsNothingFromANodeThatRejects(t *testing.T) {
	store := memory.New()
	r := newRig(t, store)
	r.set(alice, create("n", "max_items=max", "publish_node_full=reject"))
	r.set(alice, user(`<publish node='n'>%s</publish>`, note("a", "")+note("b", "")+note("c", "")))
	r.close()

	r = newRig(t, store, pubsub.WithLimits(pubsub.Limits{ItemsPerNode: 2}))
	r.set(alice, publish("n", "c", "again"))
	assert.Equal(t, []string{"a", "b", "c"}, r.ids("n"))
}

// Hooks run for presence and messages too, whose closing tags are longer than an IQ's.
func TestRoomAndFitAgreeToTheByte(t *testing.T) {
	checked := 0
	check := func(tx *pubsub.Tx) {
		for over := range 2 {
			padded := func(k int) *wire.Element {
				el := wire.New("urn:example:test", "a").Add(wire.Text("x"))
				return el.Add(wire.Text(strings.Repeat("x", (k-1)*(tx.Room()+over-el.Size()))))
			}
			calls := 0
			el, err := tx.Fit(2, func(k int) *wire.Element {
				if calls++; calls > 2 {
					panic("no progress")
				}
				return padded(k)
			})
			if assert.NoError(t, err) && assert.Equal(t, padded(2-over).Size(), el.Size()) {
				checked++
			}
		}
	}
	r := newRig(t, memory.New(), pubsub.Extension{
		Name:  "fitter",
		Check: func(tx *pubsub.Tx, _ *pubsub.Change) error { check(tx); return nil },
		Gone:  func(tx *pubsub.Tx, _ wire.JID) error { check(tx); return nil },
	})
	r.set(alice, create("n"))
	r.post(`<presence from='%s' to='%s' type='unavailable'/>`, bob, service)
	r.take()
	assert.Equal(t, 4, checked)
}
