package seq

import (
	"cmp"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// EncodeDiscoResult returns the <query/> that answers a disco#items request for a
// node, which may be empty. It is nil if the list is unchanged.
func EncodeDiscoResult(node string, a Answer[client.Entry]) *wire.Element {
	if a.Kind == Unchanged {
		return nil
	}
	return a.mark(discoQuery(node, a))
}

func discoQuery(node string, a Answer[client.Entry]) *wire.Element {
	query := wire.New(wire.NSDiscoItems, "query", "node", node)
	if a.Kind == Interim {
		return query
	}
	removed := wire.New(wire.NSPubSubX, "removed")
	for _, c := range a.Changes {
		if c.Removed {
			removed.Add(entryElement(c))
		} else {
			query.Add(entryElement(c))
		}
	}
	if a.Kind == Delta {
		query.Add(removed) // even if empty, to tell a further page from a complete set
	}
	return query
}

// DecodeDiscoResult reads the payload of a disco#items result from an entity, which
// is nil if the list is unchanged. IDs are as for [NewDiscoMirror]. The error
// matches [wire.BadRequest].
func DecodeDiscoResult(from wire.JID, query *wire.Element) (Answer[client.Entry], error) {
	if query == nil {
		return Answer[client.Entry]{}, nil
	}
	if !query.Is(wire.NSDiscoItems, "query") {
		return Answer[client.Entry]{}, badRequest("the result is not one of disco#items")
	}
	kind, removed := Interim, query.Child(wire.NSPubSubX, "removed")
	if removed != nil {
		kind = Delta
	} else if query.Child(wire.NSDiscoItems, "item") != nil {
		kind = Complete
	}
	a, err := decodeMarks[client.Entry](query, kind)
	for _, parent := range []*wire.Element{removed, query} {
		for el := range parent.All(wire.NSDiscoItems, "item") {
			c, bad := decodeEntry(from, el)
			c.Removed, err = parent == removed, cmp.Or(err, bad)
			a.Changes = append(a.Changes, c)
		}
	}
	return a, err
}

// EncodeDiscoPush returns the children of the message that tells an XEP-0230
// subscriber of a change to the disco#items of a node, which may be empty.
func EncodeDiscoPush(node string, p Push[client.Entry]) []wire.Content {
	name := "item"
	if p.Removed {
		name = "retract"
	}
	change := wire.New(wire.NSEvent, name, "id", p.ID).Add(entryElement(p.Change).Add(numElement(p.Num)))
	return discoEvent("items", change, sinceElement(p.Since, node))
}

// discoEvent returns the children of an XEP-0230 notification.
func discoEvent(name string, change *wire.Element, beside ...wire.Content) []wire.Content {
	event := wire.New(wire.NSEvent, "event").Add(wire.New(wire.NSEvent, name, "node", wire.NSDiscoItems).Add(change))
	return wire.New(wire.NSClient, "message").Add(event).Add(beside...).Children
}

// DecodeDiscoPush reads an XEP-0230 notification of one change, and the node whose
// list it is about if the sender says. The error matches [wire.BadRequest].
func DecodeDiscoPush(message wire.Stanza) (node string, p Push[client.Entry], err error) {
	var changes []*wire.Element
	if items := message.Child(wire.NSEvent, "event").Child(wire.NSEvent, "items"); items.Attr("node") == wire.NSDiscoItems {
		for el := range items.Elements() {
			if el.Is(wire.NSEvent, "item") || el.Is(wire.NSEvent, "retract") {
				changes = append(changes, el)
			}
		}
	}
	if len(changes) != 1 {
		return "", p, badRequest("the message does not tell of one change to disco#items")
	}
	entry, since := changes[0].Child(wire.NSDiscoItems, "item"), message.Child(wire.NSPubSubX, "since")
	p.Change, err = decodeEntry(message.From, entry)
	p.ID, p.Removed = changes[0].Attr("id"), changes[0].Name == "retract"
	err = cmp.Or(err, p.decodeNumbers(entry, since))
	return since.Attr("node"), p, err
}

func entryElement(c Change[client.Entry]) *wire.Element {
	return wire.New(wire.NSDiscoItems, "item", "jid", c.Value.JID.String(), "node", c.Value.Node, "name", c.Value.Name)
}

func decodeEntry(from wire.JID, el *wire.Element) (Change[client.Entry], error) {
	e := client.Entry{JID: from, Node: el.Attr("node"), Name: el.Attr("name")}
	if text := el.Attr("jid"); text == "" || text != from.String() {
		var err error
		if e.JID, err = wire.AsRouted.ParseJID(text); err != nil {
			return Change[client.Entry]{}, badRequest("the jid of a disco item is not an address: %.64q", text)
		}
	}
	return Change[client.Entry]{ID: entryID(from, e), Value: e}, nil
}

// entryID names an entry in a list of the entity from.
func entryID(from wire.JID, e client.Entry) string {
	switch {
	case e.JID == from:
		return cmp.Or(e.Node, e.Name)
	case e.Node == "":
		return "xmpp:" + e.JID.String()
	}
	return "xmpp:" + e.JID.String() + "?;node=" + e.Node
}
