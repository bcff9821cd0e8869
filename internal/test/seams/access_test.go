package seams

import (
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The rules of access, as the manual gives them. All but the first take a nil node.

func (w *world) mayCreate(e wire.JID) bool {
	return e.Domain().String() == "example.org" || slices.Contains(w.setup.Admins, e.Bare())
}

func (n *node) is(e wire.JID, affiliations ...pubsub.Affiliation) bool {
	if n == nil {
		return false
	}
	held, ok := n.affiliations[e.Bare()]
	switch {
	case slices.Contains(n.w.setup.Admins, e.Bare()):
		held = pubsub.Owner
	case !ok:
		held = pubsub.None
	}
	return slices.Contains(affiliations, held)
}

func (n *node) ownedBy(e wire.JID) bool { return n.is(e, pubsub.Owner) }

func (n *node) mayRetractAny(e wire.JID) bool { return n.is(e, pubsub.Owner, pubsub.Publisher) }

func (n *node) mayDiscover(e wire.JID) bool { return n.admits(e) || n.is(e, pubsub.PublishOnly) }

// admits says whether an entity may subscribe, perhaps subject to approval.
func (n *node) admits(e wire.JID) bool {
	if !n.is(e, pubsub.None) {
		return n.is(e, pubsub.Owner, pubsub.Publisher, pubsub.Member)
	}
	if !n.followsRoster() {
		return n.config.Get(fieldAccess) != "whitelist"
	}
	admitted := func(c pubsub.Contact) bool {
		return c.JID == e.Bare() && (n.config.Get(fieldAccess) == "presence" || slices.Contains(n.config[fieldGroups], c.Groups[0]))
	}
	for account, affiliation := range n.affiliations {
		if affiliation == pubsub.Owner && slices.ContainsFunc(n.w.rosters[account], admitted) {
			return true
		}
	}
	return false
}

func (n *node) followsRoster() bool {
	return n != nil && (n.config.Get(fieldAccess) == "presence" || n.config.Get(fieldAccess) == "roster")
}

func (n *node) needsApproval(e wire.JID) bool {
	return n.is(e, pubsub.None) && n.config.Get(fieldAccess) == "authorize"
}

func (n *node) subscribed(e wire.JID) bool {
	for jid, sub := range n.subs {
		if jid.Bare() == e.Bare() && !sub.pending {
			return true
		}
	}
	return false
}

// hasAccess says whether an entity may have the node's items: as jobs, if it is a queue.
func (n *node) hasAccess(e wire.JID) bool {
	return n.admits(e) && (!n.needsApproval(e) || n.subscribed(e))
}

func (n *node) mayRead(e wire.JID) bool { return n.hasAccess(e) && (!n.isQueue() || n.ownedBy(e)) }

func (n *node) mayFollow(e wire.JID) bool { return n.mayRead(e) && n.isTopic() }

// takesSubscription says whether pubsub#subscribe lets an entity make a new one.
func (n *node) takesSubscription(e wire.JID) bool {
	return n != nil && (n.config.Bool(fieldSubscribe) || n.mayRetractAny(e))
}

func (n *node) mayPublish(e wire.JID) bool {
	if !n.is(e, pubsub.None, pubsub.Member) {
		return n.is(e, pubsub.Owner, pubsub.Publisher, pubsub.PublishOnly)
	}
	model := n.config.Get(fieldPublish)
	return model == "open" || (model == "subscribers" && n.subscribed(e) && n.admits(e))
}

func (n *node) seesToken(e wire.JID, token string) bool {
	if token == "" {
		return true
	}
	if !n.w.setup.has("gap") {
		return n.ownedBy(e)
	}
	applies := func(rule string) bool {
		what, who, _ := strings.Cut(rule, " ")
		return (what == "*" || what == token) && (who == "*" || who == e.Bare().String() || who == e.Domain().String())
	}
	return slices.ContainsFunc(n.config[gap.FieldGrant], applies) && !slices.ContainsFunc(n.config[gap.FieldDeny], applies)
}

func (n *node) sees(e wire.JID, it *item) bool { return n.mayRead(e) && n.seesToken(e, it.Token) }

// view returns what an entity would fetch: payloads by id.
func (n *node) view(e wire.JID) map[string]string {
	view := map[string]string{}
	for _, it := range n.items {
		if n.sees(e, it) {
			view[it.ID] = it.Payload
		}
	}
	return view
}

// mayName is the verdict on a publisher's retracting an item by its id, by any verb but a queue's.
func (n *node) mayName(e wire.JID, it *item) verdict {
	switch {
	case it != nil && it.heldBy(e) && n.isQueue():
		return either // it is the holder's delete, in other words
	case it == nil, n.keeps() && !n.ownedBy(e):
		return refused
	case it.publisher == e.Bare():
		return granted
	}
	return grantedIf(n.mayRetractAny(e) && n.seesToken(e, it.Token))
}

// maySweep is the verdict on a publisher's removing an item that it has not named.
func (n *node) maySweep(e wire.JID, it *item) verdict {
	if n.ownedBy(e) {
		return granted
	}
	return n.mayName(e, it)
}

// mayReplace is the verdict on a publisher's writing over an item.
func (n *node) mayReplace(e wire.JID, it *item) verdict {
	switch {
	case it.doubtful || (!it.holder.IsZero() && (!n.isQueue() || n.unsettled)):
		return either
	case !it.holder.IsZero():
		return refused
	case it.publisher == e.Bare() || n.ownedBy(e):
		return granted
	}
	return grantedIf(!n.keeps() && n.seesToken(e, it.Token)) // XEP-0060 lets any publisher
}
