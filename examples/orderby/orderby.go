// Package orderby adds XEP-0413, order-by, to a [pubsub.Service]: items are retrieved
// by date of creation or of modification, in either direction.
//
// It shows how to write an extension, and uses only what pubsubx exports. It is not
// part of the stable API.
package orderby

import (
	"encoding/xml"
	"fmt"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// NS is the XEP's namespace.
const NS = "urn:xmpp:order-by:1"

// By is what items are ordered by.
type By string

// The orders of the XEP.
const (
	Creation     By = "creation"     // when the id was first published
	Modification By = "modification" // when it was last published
)

// Ascending returns the element that asks for the oldest item first. A bot passes it
// to client.Node.With.
func Ascending(by By) *wire.Element { return wire.New(NS, "order", "by", string(by)) }

// Descending is [Ascending] for the newest item first.
func Descending(by By) *wire.Element { return Ascending(by).Set("desc", "true") }

// Extension returns the extension.
func Extension() pubsub.Extension {
	return pubsub.Extension{
		Name:     "orderby",
		Features: []string{NS, NS + "@" + wire.NSPubSub},
		Handlers: []pubsub.Handler{{
			Payload: xml.Name{Space: wire.NSPubSub, Local: "pubsub"},
			Child:   xml.Name{Space: NS, Local: "order"},
			Handle:  handle,
		}},
		Apply: apply,
	}
}

func handle(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
	if req.Stanza.Type != wire.TypeGet || req.Payload.Child(wire.NSPubSub, "items") == nil {
		return nil, pubsub.ErrPass
	}
	var orders []pubsub.Order
	for el := range req.Payload.All(NS, "order") {
		order, err := decode(tx, el)
		if err != nil {
			return nil, err
		}
		orders = append(orders, order)
	}
	// Revisions stand in for dates and never tie, so further orders have nothing to settle.
	return tx.Retrieve(req, orders[0])
}

func decode(tx *pubsub.Tx, el *wire.Element) (order pubsub.Order, err error) {
	switch by := By(el.Attr("by")); by {
	case Modification: // the service's own order
	case Creation:
		if c := (creations{tx}); tx.Flag(flagRecords) { // or else the two orders are one
			order.Position, order.Items = c.position, c.items
		}
	case "":
		return order, wire.NewError(wire.Modify, wire.BadRequest, "<order/> needs a by attribute")
	default:
		return order, wire.NewError(wire.Cancel, wire.FeatureNotImplemented, fmt.Sprintf("items cannot be ordered by %.64q", by))
	}
	if desc, ok := el.Lookup("desc"); ok {
		order.Descending, err = wire.ParseBool(desc)
	}
	return order, err
}
