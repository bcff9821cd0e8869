package seq

import (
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
		if sweepWatchers(tx.Node(""), node) {
			e.addWatcher(tx, viewer)
		}
		return nil, pubsub.ErrAgain // the list may be long to read, which must not hold up a write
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
