package seams

import (
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// move draws one kind of step. It is seldom made on a node that it does not suit.
type move struct {
	weight int
	suits  func(*node) bool
	draw   func(*generator) step
}

var moves = []move{
	{10, nil, drawPublish},
	{3, hasItems, drawRetract},
	{3, readable, drawFetch},
	{12, hidesFromObserver, drawPrying},
	{3, nil, func(g *generator) step { return g.by(g.anybody(), inquire{pick(g, inquiries...)}) }},

	{4, nil, drawSubscribe},
	{6, (*node).isQueue, drawSubscribe},
	{1, nil, drawUnsubscribe},
	{1, nil, drawManage},
	{12, hasPending, drawApprove},
	{2, nil, func(g *generator) step { return g.by(g.anybody(), arrive{}) }},
	{1, nil, drawDepart},
	{6, hasWorkers, drawDepart},

	{10, hasLocks, drawWork},
	{3, (*node).isQueue, drawWork},

	{8, readable, drawCatchUp},
	{2, nil, drawDirectory},

	{8, (*node).isTopic, drawSend},
	{5, (*node).isTopic, func(g *generator) step { return g.by(g.somebody((*node).mayFollow), follow{g.chance(5)}) }},
	{6, (*node).isTopic, drawResume},
	{3, (*node).isTopic, func(g *generator) step {
		return g.by(g.somebody(hasFeed), pick[action](g, recall{1 + g.IntN(4)}, recall{1 + g.IntN(4)}, unfollow{}, hangUp{}))
	}},
	{2, (*node).isTopic, func(g *generator) step {
		return g.by(g.somebody((*node).mayFollow), pick(g, snapshot{}, snapshot{g.back(), g.back()}))
	}},

	{3, nil, func(g *generator) step {
		return step{act: pause{pick(g, 2*time.Second, 6*time.Second, 12*time.Second, 31*time.Second)}}
	}},
	{3, nil, drawRestart},
	{6, degraded, drawRestart},
	{8, (*node).followsRoster, func(g *generator) step {
		return step{act: befriend{g.owner().Bare(), g.anybody().Bare(), pick(g, "", "friends", "friends", "family")}}
	}},
}

// upheavals are the moves by which an owner changes a node under its users.
var upheavals = []move{
	{7, nil, func(g *generator) step { return g.by(g.owner(), configure{g.change()}) }},
	{5, nil, drawAffiliate},
	{1, hasItems, func(g *generator) step {
		return g.by(g.owner(), pick[action](g, purge{}, destroy{}, destroy{"xmpp:pubsub.example.net"}, create{g.firstConfig()}))
	}},
	{3, shutsOutObserver, func(g *generator) step {
		return g.by(g.owner(), pick[action](g, configure{pubsub.Values{fieldAccess: {"open"}}}, affiliate{observer, pubsub.Member}))
	}},
}

// shutsOutObserver says whether a node has a past that the observer has no access to.
func shutsOutObserver(n *node) bool {
	return !n.hasAccess(observer) && n.changes > uint64(len(n.items))
}

// hidesFromObserver says whether the observer has access to a node, but not to all its items.
func hidesFromObserver(n *node) bool {
	return n.hasAccess(observer) && slices.ContainsFunc(n.items, func(it *item) bool { return !n.seesToken(observer, it.Token) })
}

func hasItems(n *node) bool { return len(n.items) > 0 }

func readable(n *node) bool { return !n.isQueue() }

func degraded(n *node) bool { return len(n.w.setup.Off) > 0 }

func hasLocks(n *node) bool {
	return n.isQueue() && slices.ContainsFunc(n.items, func(it *item) bool { return !it.holder.IsZero() })
}

func hasWorkers(n *node) bool { return n.isQueue() && len(n.subs) > 0 }

func hasPending(n *node) bool {
	return slices.ContainsFunc(sortedJIDs(n.subs), func(j wire.JID) bool { return n.subs[j].pending })
}

func hasSubscription(n *node, e wire.JID) bool { return n.subs[e] != nil || n.subs[e.Bare()] != nil }

func hasFeed(n *node, e wire.JID) bool { return n.w.link(e).feed(n.name).last != 0 }

func (g *generator) condition(id string) condition {
	switch {
	case !g.chance(5):
		return condition{}
	case g.chance(2):
		return condition{cap.FieldItem, pick(g, id, id, g.id())}
	case g.n != nil && hasItems(g.n):
		return condition{cap.FieldLatest, pick(g, g.n.items[max(len(g.n.items)-2, 0):]...).ID}
	}
	return condition{Field: cap.FieldLatest}
}

func drawPublish(g *generator) step {
	a := publish{Items: g.entries()}
	if g.chance(12) {
		a.Items[0].ID = ""
	}
	if a.If = g.condition(a.Items[0].ID); g.n == nil {
		return g.by(g.anybody(), a)
	}
	if field := pick(g, fieldAccess, fieldTitle, gap.FieldGrant, gap.FieldDeny); g.chance(6) {
		a.Expect = pubsub.Values{field: g.n.config[field]}
	}
	if g.n.isQueue() && g.chance(10) {
		a.NotBefore = 4 * time.Second
	}
	old := g.n.item(a.Items[0].ID)
	if old != nil && g.chance(2) {
		return g.by(g.somebody(func(_ *node, e wire.JID) bool { return e.Bare() == old.publisher }), a)
	}
	return g.by(g.somebody((*node).mayPublish), a)
}

func drawRetract(g *generator) step {
	ids := g.ids()
	return g.by(g.somebody((*node).mayPublish), retract{ids, g.condition(ids[0]), g.chance(2)})
}

func drawFetch(g *generator) step {
	page := 1 + g.IntN(2)
	a := pick(g, fetch{}, fetch{IDs: g.ids()}, fetch{Newest: page}, fetch{Max: page, Index: g.IntN(3)},
		fetch{Max: page, After: g.id(), Bookmark: pick(g, 0, g.back())}, fetch{Max: page, Before: g.id()})
	a.List = a.IDs == nil && a.Newest == 0 && g.chance(3)
	return g.by(g.somebody((*node).mayRead), a)
}

// drawPrying has the observer make a request that quotes an id, a value or a position.
func drawPrying(g *generator) step {
	s := pick(g, drawFetch, drawFetch, drawFetch, drawRetract, drawSend, drawWork, drawCatchUp)(g)
	s.from = g.cast[len(g.cast)-1]
	return s
}

// member returns somebody to affiliate or subscribe: at times one who never acts.
func (g *generator) member() wire.JID {
	if g.chance(6) {
		return wire.MustParseJID(g.word("guest") + "@bank.example")
	}
	return g.somebody(func(n *node, e wire.JID) bool { return !n.ownedBy(e) })
}

func drawAffiliate(g *generator) step {
	a := affiliate{g.member().Bare(), pick(g, pubsub.Member, pubsub.Publisher, pubsub.Publisher, pubsub.PublishOnly, pubsub.Outcast, pubsub.None)}
	if g.chance(15) {
		a.As = pubsub.Owner
	}
	return g.by(g.owner(), a)
}

func drawSubscribe(g *generator) step {
	a := subscribe{Bare: g.chance(2), Again: g.chance(10), Paused: g.chance(10), Temporary: g.chance(15), Credit: pick(g, 1, 1, 2)}
	if g.chance(10) {
		a.Credit = 0
	}
	return g.by(g.somebody(func(n *node, e wire.JID) bool { return n.admits(e) && hasSubscription(n, e) == a.Again }), a)
}

func drawUnsubscribe(g *generator) step {
	from := g.somebody(hasSubscription)
	return g.by(from, unsubscribe{Bare: g.n != nil && g.n.subs[from] == nil})
}

func drawManage(g *generator) step {
	who := g.member()
	return g.by(g.owner(), manage{pick(g, who, who.Bare()), g.chance(2)})
}

func drawApprove(g *generator) step {
	who := g.anybody()
	if g.n != nil && len(g.n.subs) > 0 {
		who = mostly(g, sortedJIDs(g.n.subs), func(j wire.JID) bool { return g.n.subs[j].pending })
	}
	return g.by(g.owner(), pick[action](g, approve{Who: who, Deny: g.chance(6)}, manage{Who: who}))
}

func drawDepart(g *generator) step {
	from, _ := g.somebody(hasSubscription).WithResource(pick(g, "a", "b"))
	return g.by(from, depart{Bounce: pick(g, "", "", "", wire.Gone, wire.ServiceUnavailable)})
}

// drawWork usually has a job's holder act, or the last that it had.
func drawWork(g *generator) step {
	a := work{Verb: pick(g, queue.Retract, queue.Retract, queue.Retract, queue.Unlock, queue.Extend), IDs: g.ids()}
	switch {
	case g.chance(8):
		a.Verb = pick(g, queue.Revive, queue.Cancel)
		return g.by(g.owner(), a)
	case g.n == nil || !hasItems(g.n) || g.chance(6):
		return g.by(g.anybody(), a)
	}
	it := mostly(g, g.n.items, func(it *item) bool { return !it.served.IsZero() })
	a.IDs, a.Attempt = []string{it.ID}, pick(g, 0, it.attempt)
	return g.by(g.somebody(func(_ *node, e wire.JID) bool { return speaksFor(e, it.served) }), a)
}

// drawCatchUp usually goes on with a copy that the sender has.
func drawCatchUp(g *generator) step {
	a := catchUp{List: g.chance(3), Max: pick(g, 0, 0, 0, 1, 2)}
	a.Watch = a.List && g.chance(2)
	if g.chance(4) {
		a.Back, a.Cursor = g.back(), pick(g, 0, 0, g.back())
	} else if g.chance(2) {
		return g.by(g.somebody(func(n *node, e wire.JID) bool { return n.w.copies[copyKey{e, n.name, a.List}] != nil }), a)
	}
	return g.by(g.somebody((*node).mayRead), a)
}

// drawDirectory asks for the list of nodes, or adds one whose name the service chooses.
func drawDirectory(g *generator) step {
	if g.chance(10) {
		return step{from: g.anybody(), act: create{g.change()}}
	}
	return step{from: g.anybody(), act: pick[action](g,
		fetch{List: true, Max: g.IntN(2)}, catchUp{List: true, Back: g.back()},
		catchUp{List: true, Watch: true}, catchUp{List: true, Max: g.IntN(2)},
	)}
}

func drawSend(g *generator) step {
	a := send{Type: pick(g, gap.TypeUpdate, gap.TypeUpdate, gap.TypeUpdate, gap.TypeCorrection, gap.TypeNone, gap.TypeImage, gap.TypeAdd), Items: g.entries()}
	a.Token = a.Items[0].Token
	for i := range a.Items {
		a.Items[i].Token = pick(g, "", "", "", pick(g, g.tokens...))
	}
	switch {
	case g.chance(15):
		a.Type, a.Items = gap.TypeDrop, nil
	case a.Type == gap.TypeUpdate && g.chance(2):
		a.Retract, a.Items = g.ids(), a.Items[:g.IntN(2)]
	}
	return g.by(g.somebody((*node).mayPublish), a)
}

func drawResume(g *generator) step {
	if g.chance(2) {
		return g.by(g.somebody(hasFeed), resume{})
	}
	return g.by(g.somebody((*node).mayFollow), resume{g.back()})
}

func drawRestart(g *generator) step { return step{act: restart(g.setup())} }
