package seq

import (
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// EncodeItemsResult returns the <pubsub/> element that answers a request for a
// node's items, or nil if they are unchanged. Decide with [Terms.Inline].
func EncodeItemsResult(node string, a Answer[client.Item]) *wire.Element {
	if a.Kind == Unchanged {
		return nil
	}
	items := wire.New(wire.NSPubSub, "items", "node", node)
	for _, c := range a.Changes {
		if !c.Removed {
			items.Add(itemElement(c))
		}
	}
	return a.markItems(wire.New(wire.NSPubSub, "pubsub").Add(items))
}

func itemElement(c Change[client.Item]) *wire.Element {
	return wire.New(wire.NSPubSub, "item", "id", c.ID, "publisher", c.Value.Publisher.String()).Add(c.Value.Payload)
}

// markItems completes a <pubsub/> element that holds the items written.
func (a Answer[T]) markItems(result *wire.Element) *wire.Element {
	removed := wire.New(wire.NSPubSubX, "removed")
	for _, c := range a.Changes {
		if c.Removed {
			removed.Add(wire.New(wire.NSPubSubX, "item", "id", c.ID))
		}
	}
	if len(removed.Children) > 0 {
		result.Add(removed)
	}
	return a.mark(result)
}

// DecodeItemsResult reads the payload of a result for a node's items, which is nil
// if they are unchanged. The error matches [wire.BadRequest].
func DecodeItemsResult(result *wire.Element) (Answer[client.Item], error) {
	if result == nil {
		return Answer[client.Item]{}, nil
	}
	if !result.Is(wire.NSPubSub, "pubsub") {
		return Answer[client.Item]{}, badRequest("the result holds no items")
	}
	a, err := decodeMarks[client.Item](result, Delta)
	for el := range result.Child(wire.NSPubSubX, "removed").All(wire.NSPubSubX, "item") {
		a.Changes = append(a.Changes, removedItem(el.Attr("id")))
	}
	for el := range result.Child(wire.NSPubSub, "items").All(wire.NSPubSub, "item") {
		a.Changes = append(a.Changes, writtenItem(client.DecodeItem(el)))
	}
	return a, err
}

func writtenItem(item client.Item) Change[client.Item] {
	return Change[client.Item]{ID: item.ID, Value: item}
}

func removedItem(id string) Change[client.Item] {
	return Change[client.Item]{ID: id, Value: client.Item{ID: id}, Removed: true}
}
