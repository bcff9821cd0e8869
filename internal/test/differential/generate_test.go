package differential

import (
	"math/rand/v2"
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// choice is a form field with values for it, the commonest first.
type choice struct {
	name   string
	values []string
}

var (
	yes = []string{"1", "true", "0", "false"}
	no  = []string{"0", "false", "1", "true"}

	// sharedFields are those that all three services have.
	sharedFields = []choice{
		{"pubsub#access_model", []string{"open", "whitelist"}},
		{"pubsub#publish_model", []string{"publishers", "open", "open", "subscribers"}},
		{"pubsub#max_items", []string{"10", "1", "2", "3", "max"}},
		{"pubsub#send_last_published_item", []string{"never", "on_sub", "on_sub_and_presence"}},
		{"pubsub#notify_delete", yes},
		{"pubsub#notify_retract", yes},
		{"pubsub#persist_items", yes},
		{"pubsub#deliver_payloads", yes},
		{"pubsub#deliver_notifications", yes},
		{"pubsub#notification_type", []string{"headline", "normal"}},
		{"pubsub#title", []string{"", "News", " <Æ> & co "}},
		{"pubsub#description", []string{"", "All of it"}},
		{"pubsub#type", []string{"", "urn:example:note"}},
	}
	// otherFields are those that some service lacks, or has with other values.
	otherFields = []choice{
		{"pubsub#access_model", []string{"authorize", "presence", "private"}},
		{"pubsub#max_items", []string{"0", "-1", "many", "200"}},
		{"pubsub#item_expire", []string{"3600", "max"}},
		{"pubsub#max_payload_size", []string{"9000"}},
		{"pubsub#notify_config", no},
		{"pubsub#notify_sub", no},
		{"pubsub#subscribe", yes},
		{"pubsub#purge_offline", no},
		{"pubsub#presence_based_delivery", no},
		{"pubsub#itemreply", []string{"publisher", "none", "owner"}},
		{"pubsub#node_type", []string{"leaf"}},
		{"pubsub#language", []string{"en"}},
		{"x-colour", []string{"red"}},
	}
	subscriptionFields = []choice{
		{"pubsub#deliver", yes},
		{"pubsub#include_body", no},
		{"pubsub#digest", no},
	}
)

// levelling is how many of sharedFields, from the first, a create must give for its node to be the same everywhere.
const levelling = 6

const historyLength = 50

// generator makes histories. They depend on the seed alone, not on what the services answer.
type generator struct {
	*rand.Rand
	notes int
}

func history(seed uint64) []step {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 60))}
	steps := g.opening(news)
	for len(steps) < historyLength {
		st := g.step()
		switch {
		case !st.turns && g.oneIn(3):
			st = g.malform(st)
		case st.verb() == "set owner delete":
			steps = append(append(steps, st, g.step()), g.opening(news)...)
			continue
		}
		steps = append(steps, st)
	}
	return steps
}

// opening gives a node members and items, which chance alone would take long to do.
func (g *generator) opening(node string) []step {
	steps := []step{
		g.create(node),
		edit(keeper, node, "affiliation", bare(alice), "owner", bare(bob), pick(g, "member", "publisher", "none")),
		g.subscribe(node),
		g.subscribe(node),
	}
	for range g.IntN(4) {
		steps = append(steps, publish(alice, node, g.item()))
	}
	return steps
}

func pick[T any](g *generator, from ...T) T { return from[g.IntN(len(from))] }

func (g *generator) oneIn(n int) bool { return g.IntN(n) == 0 }

func (g *generator) anyone() string { return pick(g, alice, bob, phone, carol) }

func (g *generator) mostlyOwner() string { return pick(g, alice, alice, g.anyone()) }

// address is mostly one of a user's own.
func (g *generator) address(of string) string {
	return pick(g, of, of, of, bare(of), bare(of), bare(of), g.anyone())
}

func (g *generator) id() string { return pick(g, "a", "b", "c", "d", "A", "é <&>") }

func (g *generator) item() *wire.Element {
	g.notes++
	return item(pick(g, g.id(), g.id(), g.id(), g.id(), ""), strconv.Itoa(g.notes))
}

func (g *generator) ids() (items []wire.Content) {
	for range pick(g, 1, 1, 1, 2) {
		items = append(items, wire.New(wire.NSPubSub, "item", "id", g.id()))
	}
	return items
}

func (g *generator) field(c choice) string {
	return c.name + "=" + pick(g, c.values[0], pick(g, c.values...))
}

// fields are one or two settings of a node.
func (g *generator) fields() (fields []string) {
	from := pick(g, sharedFields, sharedFields, sharedFields, otherFields)
	for _, i := range g.Perm(len(from))[:pick(g, 1, 1, 2)] {
		fields = append(fields, from[i].name+"="+pick(g, from[i].values...))
	}
	return fields
}

func (g *generator) create(node string) step {
	var fields []string
	for i, c := range sharedFields {
		if i < levelling || g.oneIn(3) {
			fields = append(fields, g.field(c))
		}
	}
	return create(node, fields...)
}

func (g *generator) subscribe(node string) step {
	from := g.anyone()
	return subscribe(from, node, g.address(from))
}

func (g *generator) edit(node, what string, values ...string) step {
	var pairs []string
	for range pick(g, 1, 1, 1, 2) {
		jid := pick(g, bob, phone, carol, g.anyone())
		pairs = append(pairs, pick(g, bare(jid), bare(jid), jid), pick(g, values...))
	}
	return edit(g.mostlyOwner(), node, what, pairs...)
}

func (g *generator) options() *wire.Element {
	return form("subscribe_options", g.field(pick(g, subscriptionFields...)))
}

// page is a request of XEP-0059.
func (g *generator) page() *wire.Element {
	return wire.New(wire.NSRSM, "set").Add(
		rsm("max", pick(g, "0", "1", "2", "20", "20")),
		pick(g, nil, nil, rsm("before", ""), rsm("before", g.id()), rsm("after", g.id()), rsm("index", pick(g, "0", "1"))))
}

func (g *generator) step() step {
	node, from, boss := news, g.anyone(), g.mostlyOwner()
	if g.oneIn(8) {
		node = logs
	}
	own := func(name string, attrs ...string) *wire.Element { return verb(wire.NSPubSub, name, node, attrs...) }
	owned := func(name string) *wire.Element { return verb(wire.NSOwner, name, node) }
	nodeOrAll := pick(g, node, node, "")
	command := verb("http://jabber.org/protocol/commands", "command", wire.NSPubSub+"#get-pending", "action", "execute")
	approval := form("subscribe_authorization", "pubsub#node="+node, "pubsub#subscriber_jid="+from, "pubsub#allow="+pick(g, yes...))

	var deck []step
	deal := func(weight int, steps ...step) {
		for range weight {
			deck = append(deck, pick(g, steps...))
		}
	}
	deal(2, g.create(logs), create(logs, g.fields()...), set(keeper, user(verb(wire.NSPubSub, "create", pick(g, node, logs, "")))))
	deal(4, configure(boss, node, g.fields()...))
	deal(1, get(boss, owner(owned("configure"))), get(boss, owner(verb(wire.NSOwner, "default", ""))))
	deal(1, set(boss, owner(owned("purge"))), set(from, owner(owned("purge"))),
		set(from, owner(owned("delete").Add(pick(g, nil, wire.New(wire.NSOwner, "redirect", "uri", "xmpp:example.test?;node=next"))))))
	deal(3, g.edit(node, "affiliation", "owner", "publisher", "publisher", "member", "member", "none", "outcast", "outcast", "publish-only"))
	deal(2, g.edit(node, "subscription", "subscribed", "subscribed", "subscribed", "none", "none", "pending", "unconfigured"))
	deal(2, get(boss, owner(owned("affiliations"))), get(boss, owner(owned("subscriptions"))))
	deal(3, g.subscribe(node), g.subscribe(node), beside(g.subscribe(node), "options", g.options()))
	deal(2, set(from, user(own("unsubscribe", "jid", g.address(from), "subid", pick(g, "", "", "", "7")))))
	deal(2, get(from, user(own("options", "jid", g.address(from)))), set(from, user(own("options", "jid", g.address(from)).Add(g.options()))))
	deal(2, get(from, user(verb(wire.NSPubSub, pick(g, "subscriptions", "subscriptions", "affiliations", "default"), nodeOrAll))))
	deal(5, publish(pick(g, from, boss), node, g.item()))
	deal(2, beside(publish(boss, node, g.item()), "publish-options", form("publish-options", g.fields()...)))
	deal(3, set(pick(g, from, boss), user(own("retract", "notify", pick(g, "", "", "1", "true", "0", "false")).Add(g.ids()...))))
	deal(5, get(from, user(own("items"))), get(from, user(own("items").Add(g.ids()...))),
		get(from, user(own("items", "max_items", pick(g, "0", "1", "2", "20")))), get(from, user(own("items"), g.page())))
	deal(1, step{from: from, kind: wire.TypeGet, turns: true, payload: user(own("items"), wire.New(wire.NSRSM, "set").Add(rsm("max", pick(g, "1", "2"))))})
	deal(2, get(from, verb(wire.NSDiscoInfo, "query", nodeOrAll)), get(from, verb(wire.NSDiscoItems, "query", nodeOrAll)))
	deal(1, set(boss, command), step{from: boss, kind: message, payload: approval}, edit(boss, node, "affiliation", bare(keeper), "none"),
		set(boss, owner(owned("configure").Add(wire.New(wire.NSData, "x", "type", "cancel")))))
	return pick(g, deck...)
}
