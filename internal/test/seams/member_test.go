package seams

import (
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// The requests about affiliations, subscriptions and presence.

type affiliate struct {
	Who wire.JID
	As  pubsub.Affiliation
}

func (a affiliate) stanza(c *call) wire.Stanza {
	return verb("set", wire.New(wire.NSOwner, "affiliations", "node", c.node).
		Add(wire.New(wire.NSOwner, "affiliation", "jid", a.Who.String(), "affiliation", string(a.As))))
}

func (a affiliate) verdict(c *call) verdict {
	if !c.n.ownedBy(c.from) {
		return refused
	}
	for who, as := range c.n.affiliations {
		if who != a.Who && as == pubsub.Owner {
			return granted
		}
	}
	return grantedIf(a.As == pubsub.Owner)
}

func (a affiliate) apply(c *call) {
	old, had := c.n.affiliations[a.Who]
	if old == a.As || (!had && a.As == pubsub.None) {
		return
	}
	c.n.affiliations[a.Who] = a.As
	c.n.review(a.Who)
}

// subscribe subscribes the sender or, with Again, sets the options of its subscription.
type subscribe struct {
	Bare, Again, Paused, Temporary bool
	Credit                         int
}

func (c *call) subscriber(bare bool) wire.JID {
	if bare {
		return c.from.Bare()
	}
	return c.from
}

func (a subscribe) stanza(c *call) wire.Stanza {
	values := pubsub.Values{"pubsub#deliver": {strconv.FormatBool(!a.Paused)}}
	if a.Temporary {
		values["pubsub#expire"] = []string{"presence"}
	}
	if a.Credit > 0 {
		values[queue.FieldRequests] = []string{strconv.Itoa(a.Credit)}
	}
	jid := c.subscriber(a.Bare).String()
	options := wire.New(wire.NSPubSub, "options", "node", c.node, "jid", jid).Add(form("subscribe_options", values))
	if a.Again {
		return verb("set", options)
	}
	return verb("set", wire.New(wire.NSPubSub, "subscribe", "node", c.node, "jid", jid), options)
}

func (a subscribe) verdict(c *call) verdict {
	n := c.n
	if n == nil {
		return refused
	}
	switch old := n.subs[c.subscriber(a.Bare)]; {
	case n.overdue(c.subscriber(a.Bare)):
		return either
	case n.isQueue() && a.Credit == 0 && (old == nil || old.credit == 0):
		return refused
	case a.Again:
		return grantedIf(old != nil)
	case old == nil:
		return grantedIf(n.admits(c.from) && n.takesSubscription(c.from))
	default:
		return grantedIf(n.admits(c.from) && !old.pending)
	}
}

func (a subscribe) apply(c *call) {
	n, jid := c.n, c.subscriber(a.Bare)
	if n.subs[jid] == nil {
		n.subs[jid] = &subscription{pending: n.needsApproval(jid)}
	}
	sub := n.subs[jid]
	sub.pending, sub.overdue = sub.pending && n.needsApproval(jid), false
	sub.paused, sub.temporary = a.Paused, sub.temporary || a.Temporary
	if a.Credit > 0 && c.setup.has("queue") {
		sub.credit = a.Credit
	}
	if c.setup.has("queue") && sub.credit > 0 && (!a.Again || sub.resource.IsZero()) {
		sub.resource = c.from
	}
	n.unsettled = n.unsettled && !n.isQueue()
}

type unsubscribe struct{ Bare bool }

func (a unsubscribe) stanza(c *call) wire.Stanza {
	return verb("set", wire.New(wire.NSPubSub, "unsubscribe", "node", c.node, "jid", c.subscriber(a.Bare).String()))
}

func (a unsubscribe) verdict(c *call) verdict {
	if c.n.overdue(c.subscriber(a.Bare)) {
		return either
	}
	return grantedIf(c.n != nil && c.n.subs[c.subscriber(a.Bare)] != nil)
}

func (a unsubscribe) apply(c *call) { c.n.leave(c.subscriber(a.Bare)) }

// manage is an owner's making or ending a subscription.
type manage struct {
	Who wire.JID
	End bool
}

func (a manage) stanza(c *call) wire.Stanza {
	state := "subscribed"
	if a.End {
		state = "none"
	}
	return verb("set", wire.New(wire.NSOwner, "subscriptions", "node", c.node).
		Add(wire.New(wire.NSOwner, "subscription", "jid", a.Who.String(), "subscription", state)))
}

func (a manage) verdict(c *call) verdict {
	switch n := c.n; {
	case !n.ownedBy(c.from):
		return refused
	case a.End || (n.subs[a.Who] != nil && !n.subs[a.Who].pending):
		return granted
	case n.isQueue() && a.Who.Bare() == c.from.Bare():
		return either // one's own subscription needs a credit
	default:
		return grantedIf(n.admits(a.Who))
	}
}

func (a manage) apply(c *call) {
	switch subs := c.n.subs; {
	case a.End:
		delete(subs, a.Who)
	case subs[a.Who] == nil:
		subs[a.Who] = &subscription{}
	default:
		subs[a.Who].pending = false
	}
}

// unanswered is embedded by the stanzas that get no result.
type unanswered struct{}

func (unanswered) verdict(*call) verdict { return either }

// approve is an owner's answer to a pending subscription.
type approve struct {
	unanswered
	Who  wire.JID
	Deny bool
}

func (a approve) stanza(c *call) wire.Stanza {
	return wire.Stanza{Kind: wire.Message, Payload: []wire.Content{form("subscribe_authorization", pubsub.Values{
		"pubsub#node": {c.node}, "pubsub#subscriber_jid": {a.Who.String()}, "pubsub#allow": {strconv.FormatBool(!a.Deny)},
	})}}
}

func (a approve) apply(c *call) {
	if c.n.ownedBy(c.from) && c.n.subs[a.Who] != nil && c.n.subs[a.Who].pending {
		manage{Who: a.Who, End: a.Deny}.apply(c)
	}
}

type arrive struct{ unanswered }

func (arrive) stanza(*call) wire.Stanza { return wire.Stanza{Kind: wire.Presence} }

func (arrive) apply(*call) {}

// depart is unavailable presence, or else a message that bounces with a condition.
type depart struct {
	unanswered
	Bounce wire.Condition
}

func (a depart) stanza(*call) wire.Stanza {
	if a.Bounce == "" {
		return wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable}
	}
	return wire.Stanza{Kind: wire.Message}.Refuse(wire.NewError(wire.Cancel, a.Bounce, ""))
}

func (a depart) apply(c *call) {
	c.link(c.from).close()
	for _, n := range c.nodes {
		if n.isQueue() {
			n.workerGone(c.from)
		}
		for _, jid := range []wire.JID{c.from, c.from.Bare()} {
			if sub := n.subs[jid]; sub != nil && (sub.temporary || n.config.Bool(fieldTempsub) || (a.Bounce == wire.Gone && jid == c.from)) {
				// The departure may first hand a bare JID the jobs that it has freed.
				c.afterwards = append(c.afterwards, func() { n.leave(jid) })
			}
		}
	}
}
