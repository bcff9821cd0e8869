package pubsub

import (
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// An opaque cursor holds the bookmarks of both ends of its page, so it outlives the page's
// items, and either cursor of a page stands for all of it. It needs no escaping in a URL,
// where web clients put it.
const cursorPrefix = "pubsubx-page-"

// ends names a page's first and last items.
func (p *pager) ends(first, last Item) wire.Page {
	m := wire.Page{First: first.ID, Last: last.ID, Bookmark: p.order.bookmark(last)}
	if p.tx.svc.stock() {
		// XEP-0059 wants the two to be equal exactly if the page has one item.
		start := p.order.bookmark(first)
		m.First, m.Last = cursorPrefix+start+"-"+m.Bookmark, cursorPrefix+m.Bookmark+"-"+start
	}
	return m
}

// locate returns the lowest and the highest position that a cursor stands for.
func (p *pager) locate(cursor string) (low, high uint64, err error) {
	if ends, opaque := strings.CutPrefix(cursor, cursorPrefix); opaque && p.tx.svc.stock() {
		one, other, _ := strings.Cut(ends, "-")
		a, errA := p.order.parseBookmark(one)
		b, errB := p.order.parseBookmark(other)
		if errA == nil && errB == nil && a != 0 && b != 0 {
			return min(a, b), max(a, b), nil
		}
	}
	if it, ok := p.tx.Item(cursor); ok && p.Sees(it) {
		position := p.order.position(it)
		return position, position, nil
	}
	return 0, 0, errNoItem(cursor)
}
