package pubsub

import (
	"iter"
	"strconv"
)

// Order is an order of a node's items, for [Tx.Retrieve]. The zero value is that of
// their revisions. Set both functions or neither.
type Order struct {
	// Position places an item: it is from 1 to 1<<63, and no other item's. It may
	// get an item without its payload.
	Position func(Item) uint64
	// Items is [Tx.Items] with positions in the place of revisions.
	Items func(ItemQuery) iter.Seq[Item]
	// Descending lists the highest position first. Either way, a request's max_items
	// selects the highest.
	Descending bool
}

// position rises in the order in which items are listed.
func (o Order) position(it Item) uint64 {
	p := it.Revision
	if o.Position != nil {
		p = o.Position(it)
	}
	if o.Descending {
		return mirror(p)
	}
	return p
}

// bookmark writes down an item's position, whichever way the order runs.
func (o Order) bookmark(it Item) string {
	o.Descending = false
	return strconv.FormatUint(o.position(it), 36)
}

// parseBookmark returns what [Order.position] gave for the bookmarked item.
func (o Order) parseBookmark(bookmark string) (uint64, error) {
	p, err := strconv.ParseUint(bookmark, 36, 63)
	if err != nil {
		return 0, errBadRequest("", "%.64q is not a bookmark", bookmark)
	}
	return Order{Descending: o.Descending}.position(Item{Revision: p}), nil
}

// items takes a query in terms of [Order.position].
func (o Order) items(tx *Tx, q ItemQuery) iter.Seq[Item] {
	if o.Descending {
		q.After, q.Before, q.Reverse = mirror(q.Before), mirror(q.After), !q.Reverse
	}
	if o.Items != nil {
		return o.Items(q)
	}
	return tx.Items(q)
}

// mirror reverses the order of positions, and keeps zero, which is no bound.
func mirror(p uint64) uint64 { return -p }
