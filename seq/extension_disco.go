package seq

import (
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// messageIDSize is about how many bytes the service's message ids add to a message.
const messageIDSize = len(" id=''") + 16

// handleDisco answers a disco#items request that has a <seq/>, a <subscribe/> or both.
func (e extension) handleDisco(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
	viewer, node := req.Stanza.From, tx.Key().Node
	if req.Stanza.Type != wire.TypeGet || (node != "" && !tx.Exists()) {
		return nil, pubsub.ErrPass
	}
	reader, err := tx.Reader(viewer)
	if err != nil {
		return nil, err
	}
	from, numbered, err := DecodePosition(req.Payload)
	if err != nil {
		return nil, err
	}
	terms := Terms[client.Entry]{Size: func(c Change[client.Entry]) int { return childSize(entryElement(c)) }, Room: tx.Room()}
	if terms.Max, err = pageSize(req.Payload); err != nil {
		return nil, err
	}

	asked := req.Payload.Child(wire.NSPubSub, "subscribe").Attr("node") == wire.NSDiscoItems
	subscribed := watching(tx, viewer)
	if asked && !subscribed && tx.Online(viewer) {
		e.addWatcher(tx, viewer)
		subscribed = true
	}
	if subscribed {
		terms.PushSize = func(c Change[client.Entry]) int {
			payload := EncodeDiscoPush(node, Push[client.Entry]{Change: c, Since: c.Num})
			return messageIDSize + wire.Stanza{Kind: wire.Message, Type: wire.TypeHeadline, From: req.Stanza.To, To: viewer, Payload: payload}.Size()
		}
	}
	a, err := Decide(nodeSet[client.Entry]{tx: tx, reader: reader, value: entryOf}, from, terms)
	if err != nil {
		return nil, err
	}
	for _, p := range a.Pushes() {
		tx.Notify([]wire.JID{viewer}, EncodeDiscoPush(node, p)...)
	}
	return fit(tx, a, func(page Answer[client.Entry]) *wire.Element {
		query := discoQuery(node, page)
		if asked && subscribed {
			query.Add(wire.New(wire.NSPubSub, "subscription", "jid", viewer.String(), "subscription", "subscribed"))
		}
		if numbered {
			page.mark(query)
		}
		return query
	})
}

// entryOf returns an item's disco#items entry. That of a removed node has no title,
// which could be a hidden successor's.
func entryOf(tx *pubsub.Tx, it pubsub.Item, removed bool) client.Entry {
	if removed && tx.Key().Node == "" {
		return client.Entry{JID: tx.Key().Service, Node: it.ID}
	}
	el := tx.DiscoItem(it)
	return client.Entry{JID: tx.Key().Service, Node: el.Attr("node"), Name: el.Attr("name")}
}

// push tells watchers of a list that the item's revision wrote or removed it.
func push(tx *pubsub.Tx, to []wire.JID, it pubsub.Item, removed bool) {
	if len(to) > 0 {
		c := Change[client.Entry]{Num: it.Revision, ID: it.ID, Value: entryOf(tx, it, removed), Removed: removed}
		tx.Notify(to, EncodeDiscoPush(tx.Key().Node, Push[client.Entry]{Change: c, Since: c.Num - 1})...)
	}
}

// notifyWatchers tells XEP-0230 subscribers of a change.
func notifyWatchers(tx *pubsub.Tx, c *pubsub.Change) error {
	switch c.Kind {
	case pubsub.Subscribe, pubsub.Unsubscribe:
		return nil
	case pubsub.Affiliate, pubsub.Create, pubsub.Configure:
		notifyDirectory(tx, c)
		return nil
	case pubsub.Delete:
		notifyDirectory(tx, c)
	}
	if tx.Flag(flagWatched) {
		notifyList(tx, c)
	}
	return nil
}

// notifyList serves those who watch a node's items.
func notifyList(tx *pubsub.Tx, c *pubsub.Change) {
	all := watchers(tx)
	if len(all) == 0 {
		tx.SetFlag(flagWatched, false)
		return
	}
	readers := filter(all, func(j wire.JID) bool { return tx.Authorize(j, pubsub.ActionRetrieve) == nil })
	node, num := tx.Key().Node, tx.Revision()
	switch {
	case c.Kind == pubsub.Purge:
		tx.Notify(readers, discoEvent("purge", nil, numElement(num), sinceElement(num-1, node))...)
	case c.Kind == pubsub.Delete:
		tx.Notify(readers, discoEvent("delete", nil, numElement(num+1), sinceElement(num, node))...)
		for _, j := range all {
			removeWatcher(tx.Node(""), node, j)
		}
	case tx.Config().Persistent:
		for _, it := range c.Items {
			push(tx, filter(readers, func(j wire.JID) bool { return tx.Visible(j, it) }), it, c.Kind != pubsub.Publish)
		}
	}
}

// directoryViewers returns the watchers of the service's nodes who can see a node,
// of those whom a change to it concerns.
func directoryViewers(tx *pubsub.Tx, c *pubsub.Change) []wire.JID {
	return filter(watchers(tx.Node("")), func(j wire.JID) bool {
		return (c.Kind != pubsub.Affiliate || j.Bare() == c.Entity) && tx.Authorize(j, pubsub.ActionDiscover) == nil
	})
}

// noteViewers records who can see a node before a change that may alter that, since
// its name must not be told to those who never could.
func noteViewers(tx *pubsub.Tx, c *pubsub.Change) error {
	if c.Kind != pubsub.Configure && c.Kind != pubsub.Affiliate {
		return nil
	}
	var viewers strings.Builder
	for _, j := range directoryViewers(tx, c) {
		viewers.WriteString(j.String() + "\x00")
	}
	if viewers.Len() > 0 {
		tx.Space(spaceViewers).Put(keyViewers, viewers.String())
	}
	return nil
}

// notifyDirectory serves those who watch the service's nodes.
func notifyDirectory(tx *pubsub.Tx, c *pubsub.Change) {
	root := tx.Node("")
	if !root.Flag(flagWatched) {
		return
	}
	node, viewers := pubsub.Item{ID: tx.Key().Node, Revision: root.Revision()}, directoryViewers(tx, c)
	if c.Kind == pubsub.Create || c.Kind == pubsub.Delete {
		push(root, viewers, node, c.Kind == pubsub.Delete)
		return
	}
	saw := map[wire.JID]bool{}
	var before []wire.JID
	if noted, ok := tx.Space(spaceViewers).Get(keyViewers); ok {
		tx.Space(spaceViewers).Delete(keyViewers)
		before = parseJIDs(strings.SplitSeq(noted, "\x00"))
	}
	for _, j := range before {
		saw[j] = true
	}
	retitled := c.Kind == pubsub.Configure && c.Config.Title != c.Previous.Title
	push(root, filter(viewers, func(j wire.JID) bool { return retitled || !saw[j] }), node, false)
	push(root, filter(before, func(j wire.JID) bool { return tx.Authorize(j, pubsub.ActionDiscover) != nil }), node, true)
}

func filter(jids []wire.JID, keep func(wire.JID) bool) []wire.JID {
	return slices.DeleteFunc(slices.Clone(jids), func(j wire.JID) bool { return !keep(j) })
}
