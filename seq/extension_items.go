package seq

import (
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// handleItems answers a request for a node's items that has a <seq/>.
func handleItems(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
	verb := req.Payload.Child(wire.NSPubSub, "items")
	if _, newest := verb.Lookup("max_items"); verb == nil || newest || verb.Child(wire.NSPubSub, "item") != nil || req.Stanza.Type != wire.TypeGet || tx.Key().Node == "" {
		return nil, pubsub.ErrPass
	}
	reader, err := tx.Reader(req.Stanza.From)
	if err != nil {
		return nil, err
	}
	if !tx.Config().Persistent {
		return nil, pubsub.ErrPass
	}
	from, _, err := DecodePosition(req.Payload)
	if err != nil {
		return nil, err
	}
	terms := Terms[pubsub.Item]{Size: itemSize, Inline: true, Room: tx.Room()}
	if terms.Max, err = pageSize(req.Payload); err != nil {
		return nil, err
	}
	whole := func(_ *pubsub.Tx, it pubsub.Item, _ bool) pubsub.Item { return it }
	a, err := Decide(nodeSet[pubsub.Item]{tx: tx, reader: reader, payloads: true, value: whole}, from, terms)
	if err != nil {
		return nil, err
	}
	return fit(tx, a, func(page Answer[pubsub.Item]) *wire.Element {
		var written []pubsub.Item
		for _, c := range page.Changes {
			if !c.Removed {
				written = append(written, c.Value)
			}
		}
		return page.markItems(tx.ItemsResult(written))
	})
}

// itemSize leaves out escaping, and what other extensions add.
func itemSize(c Change[pubsub.Item]) int {
	if c.Removed {
		return len("<item id=''/>") + len(c.ID)
	}
	return len("<item id='' publisher=''></item>") + len(c.ID) + len(c.Value.Publisher.String()) + len(c.Value.Payload)
}

// maxForetold is the most evictions that an event foretells. The service makes that
// many in one change, so their revisions follow on.
const maxForetold = 100

// numberEvent adds its number to the event of a change to the items, and <more/> if
// the node does not stop there.
func numberEvent(tx *pubsub.Tx, out *pubsub.Output) {
	if out.Kind != pubsub.Notification {
		return
	}
	num := tx.Revision()
	switch out.Change.Kind {
	case pubsub.Publish, pubsub.LastItem, pubsub.Retract, pubsub.Evict, pubsub.Expire:
		if n := len(out.Items); n > 0 {
			num = out.Items[n-1].Revision
		}
	case pubsub.Purge:
	case pubsub.Delete:
		out.Element.Add(numElement(num + 1))
		return
	default:
		return
	}
	out.Element.Add(numElement(num))

	// Evictions come after the publish and are silent by default. Saying how many
	// spares every reader of a full node a request for each event.
	cfg := tx.Config()
	stands := num == tx.Revision() && cfg.Persistent
	switch over := tx.Len() - tx.Capacity(); {
	case stands && over <= 0:
	case stands && over <= maxForetold && out.Change.Kind == pubsub.Publish && !tx.Traits().Filtered:
		out.Element.Add(wire.New(wire.NSPubSubX, "more", "evict", strconv.Itoa(over), "keep", strconv.Itoa(cfg.MaxItems)))
	default:
		out.Element.Add(wire.New(wire.NSPubSubX, "more"))
	}
}
