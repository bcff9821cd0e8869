package seams

import (
	"maps"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// The requests about a node as a whole.

func iq(kind string, payload *wire.Element) wire.Stanza {
	return wire.Stanza{Kind: wire.IQ, Type: kind, Payload: []wire.Content{payload}}
}

// verb returns an IQ whose <pubsub/> is in the namespace of its first child.
func verb(kind string, first *wire.Element, rest ...wire.Content) wire.Stanza {
	return iq(kind, wire.New(first.Space, "pubsub").Add(first).Add(rest...))
}

func form(kind string, values pubsub.Values) *wire.Element {
	f := wire.Form{Type: wire.FormSubmit, Namespace: wire.NSPubSub + "#" + kind}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		f.Fields = append(f.Fields, wire.Field{Var: name, Values: values[name]})
	}
	return f.Element()
}

// offers says whether the service has a field of a node's configuration.
func (s setup) offers(field string) bool {
	switch field {
	case gap.FieldJournal, gap.FieldGrant, gap.FieldDeny:
		return s.has("gap")
	case caching.FieldAlwaysNotify:
		return s.has("caching")
	}
	return s.has("queue") || strings.HasPrefix(field, "pubsub#")
}

// offered leaves out the fields that the service does not have.
func (s setup) offered(config pubsub.Values) pubsub.Values {
	config = maps.Clone(config)
	maps.DeleteFunc(config, func(field string, _ []string) bool { return !s.offers(field) })
	return config
}

// constrained says whether a configuration has a field that others, or the items, may rule out.
func constrained(config pubsub.Values) bool {
	fields := []string{fieldMaxItems, fieldFull, fieldPersist, fieldExpire, fieldNotify, fieldPayloads, queue.FieldQueue}
	return slices.ContainsFunc(fields, config.Has)
}

type create struct{ Config pubsub.Values }

func (a create) stanza(c *call) wire.Stanza {
	return verb("set", wire.New(wire.NSPubSub, "create", "node", c.node),
		wire.New(wire.NSPubSub, "configure").Add(form("node_config", c.setup.offered(a.Config))))
}

func (a create) verdict(c *call) verdict {
	if entitled := c.n == nil && c.mayCreate(c.from); !entitled || !constrained(a.Config) {
		return grantedIf(entitled)
	}
	return either
}

func (a create) apply(c *call) {
	c.create(c.result.Child(wire.NSPubSub, "create").Attr("node"), c.from, c.setup.offered(a.Config))
}

type configure struct{ Config pubsub.Values }

func (a configure) stanza(c *call) wire.Stanza {
	return verb("set", wire.New(wire.NSOwner, "configure", "node", c.node).Add(form("node_config", c.setup.offered(a.Config))))
}

func (a configure) verdict(c *call) verdict {
	n := c.n
	if !n.ownedBy(c.from) {
		return refused
	}
	// Without its extension, a node can be given settings that the extension then objects to.
	unfit := n.keeps() && (!n.config.Bool(fieldNotify) || !n.config.Bool(fieldPayloads) || n.seconds(fieldExpire) > 0)
	if constrained(a.Config) || unfit || !n.config.Bool(fieldPersist) {
		return either
	}
	return granted
}

func (a configure) apply(c *call) {
	n, old := c.n, maps.Clone(c.n.config)
	maps.Copy(n.config, c.setup.offered(a.Config))
	differs := func(fields ...string) bool {
		return slices.ContainsFunc(fields, func(f string) bool { return !slices.Equal(old[f], n.config[f]) })
	}
	if differs(fieldAccess, fieldGroups) {
		n.review(wire.JID{})
	}
	if differs(gap.FieldGrant, gap.FieldDeny, gap.FieldJournal, queue.FieldQueue, fieldPersist) {
		c.disturb(n)
	}
	if old.Bool(queue.FieldQueue) != n.keeps() {
		for _, it := range n.items {
			it.job = job{}
		}
	}
	n.shed()
}

type purge struct{}

func (purge) stanza(c *call) wire.Stanza {
	return verb("set", wire.New(wire.NSOwner, "purge", "node", c.node))
}

func (purge) verdict(c *call) verdict {
	return grantedIf(c.n.ownedBy(c.from) && c.n.config.Bool(fieldPersist))
}

func (purge) apply(c *call) { c.n.purge(c.from) }

type destroy struct{ Redirect string }

func (a destroy) stanza(c *call) wire.Stanza {
	el := wire.New(wire.NSOwner, "delete", "node", c.node)
	if a.Redirect != "" {
		el.Add(wire.New(wire.NSOwner, "redirect", "uri", a.Redirect))
	}
	return verb("set", el)
}

func (destroy) verdict(c *call) verdict { return grantedIf(c.n.ownedBy(c.from)) }

func (destroy) apply(c *call) {
	c.eachFeed(c.n, func(_ wire.JID, f *feed) { f.deleted = f.deleted || (!f.barred && f.repairable()) })
	c.disturb(c.n)
	delete(c.nodes, c.node)
}

// inquire is a request that changes nothing, and whose answer the model does not predict.
type inquire struct{ What string }

var inquiries = []string{
	"info", "configure", "subscriptions", "affiliations", "pending", "stats", "parked",
	"own subscriptions", "own affiliations", "options", "bare options", "default options", "default configuration", "service", "topics",
}

func (a inquire) stanza(c *call) wire.Stanza {
	switch a.What {
	case "info":
		return iq("get", wire.New(wire.NSDiscoInfo, "query", "node", c.node))
	case "service":
		return iq("get", wire.New(wire.NSDiscoInfo, "query"))
	case "pending":
		command := wire.New("http://jabber.org/protocol/commands", "command", "node", wire.NSPubSub+"#get-pending", "sessionid", "s")
		return iq("set", command.Add(form("subscribe_authorization", pubsub.Values{"pubsub#node": {c.node}})))
	case "stats", "parked":
		return iq("get", wire.New(wire.NSPubSub, "pubsub").Add(wire.New(wire.NSPubSubX, a.What, "node", c.node)))
	case "own subscriptions", "own affiliations":
		return verb("get", wire.New(wire.NSPubSub, strings.TrimPrefix(a.What, "own ")))
	case "options", "bare options":
		return verb("get", wire.New(wire.NSPubSub, "options", "node", c.node, "jid", c.subscriber(a.What != "options").String()))
	case "default options":
		return verb("get", wire.New(wire.NSPubSub, "default", "node", c.node))
	case "default configuration":
		return verb("get", wire.New(wire.NSOwner, "default"))
	case "topics":
		return iq("get", gap.Query{Subscribe: []gap.Subscription{{}}}.Element())
	}
	return verb("get", wire.New(wire.NSOwner, a.What, "node", c.node))
}

func (a inquire) verdict(c *call) verdict {
	switch a.What {
	case "info", "default options":
		return grantedIf(c.n.mayDiscover(c.from))
	case "configure", "subscriptions", "affiliations", "pending":
		return grantedIf(c.n.ownedBy(c.from))
	case "stats", "parked":
		return grantedIf(c.n.ownedBy(c.from) && c.n.isQueue())
	case "options", "bare options":
		return unsubscribe{Bare: a.What != "options"}.verdict(c)
	case "topics":
		return grantedIf(c.setup.has("gap"))
	}
	return granted
}

func (a inquire) apply(c *call) {
	if a.What == "stats" {
		c.n.unsettled = false
	}
}
