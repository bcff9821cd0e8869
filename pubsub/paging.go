package pubsub

import (
	"math"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	unlimited = math.MaxInt
	// maxCounted is the longest list that is walked for each of its pages, to find the page's
	// index or a count that depends on the viewer. XEP-0059 lets both be left out if costly.
	maxCounted = 2000
	// maxSkipped is the highest <index/> that is served, and the longest list that is walked at all.
	maxSkipped = 100_000
	// leastEntry is a lower bound on the bytes of markup around an entry.
	leastEntry = 16
)

// pager serves one page of a node's items (XEP-0059). Unless cursors are opaque, an item's
// id is its cursor; since republishing moves an item, a page also has a bookmark.
type pager struct {
	Reader
	order  Order
	query  ItemQuery // by position in order
	limit  int
	skip   int
	render func([]Item) *wire.Element
}

// page answers the <set/> in parent, if any. A result that leaves items out gets a
// <set/> even if none was asked for.
func (p *pager) page(parent *wire.Element) (*wire.Element, error) {
	req, err := wire.DecodePageRequest(parent.Child(wire.NSRSM, "set"))
	if err == nil && req != nil {
		err = p.seek(req)
	}
	if err != nil {
		return nil, err
	}
	items, cut := p.collect()
	marked := req != nil || cut || p.leavesOut(items)
	if p.query.Reverse {
		slices.Reverse(items)
	}
	var marker wire.Page
	located := false
	return p.tx.Fit(len(items), func(n int) *wire.Element {
		start := 0
		if p.query.Reverse {
			start = len(items) - n
		}
		page := items[start : start+n]
		result := p.render(page)
		if marked || n < len(items) {
			if !located {
				marker, located = p.marker(items), true
			}
			var m wire.Page
			if n > 0 {
				m = p.ends(page[0], page[n-1])
			}
			if m.Count = marker.Count; n > 0 && marker.Index != nil {
				m.Index = new(*marker.Index + start)
			}
			result.Add(m.Element())
		}
		return result
	})
}

func (p *pager) seek(req *wire.PageRequest) (err error) {
	if req.Max != nil {
		p.limit = min(p.limit, *req.Max)
	}
	if req.Index != nil {
		if p.skip, p.query.Reverse = *req.Index, false; p.skip > maxSkipped {
			return errLimit("the index of a page", maxSkipped)
		}
	}
	if req.After != "" {
		p.query.Reverse = false
		if req.Bookmark == "" {
			_, p.query.After, err = p.locate(req.After)
		} else {
			p.query.After, err = p.order.parseBookmark(req.Bookmark)
		}
		if err != nil {
			return err
		}
	}
	if req.Before != nil {
		p.query.Reverse = true
		if *req.Before != "" {
			p.query.Before, _, err = p.locate(*req.Before)
		}
	}
	return err
}

// leavesOut says whether the limit has kept from a page an item that the viewer sees.
func (p *pager) leavesOut(page []Item) bool {
	if len(page) < p.limit || len(page) == p.tx.Len() {
		return false
	}
	return (p.tx.Config().ItemExpire == 0 && !p.tx.Traits().Filtered) || p.servesAnyPast(page)
}

func (p *pager) servesAnyPast(page []Item) bool {
	rest := p.query
	if rest.NoPayload = true; len(page) > 0 {
		rest = p.past(rest, page[len(page)-1])
	}
	for it := range p.order.items(p.tx, rest) {
		if p.serves(it) {
			return true
		}
	}
	return false
}

// past narrows a query to what comes after an item that it selected.
func (p *pager) past(q ItemQuery, it Item) ItemQuery {
	if q.Reverse {
		q.Before = p.order.position(it)
	} else {
		q.After = p.order.position(it)
	}
	return q
}

// start returns the query for the page, past the items that its index skips.
func (p *pager) start() ItemQuery {
	if p.skip == 0 {
		return p.query
	}
	headers, skip := p.query, p.skip
	headers.NoPayload = true
	var last Item
	for last = range p.order.items(p.tx, headers) {
		if p.serves(last) {
			if skip--; skip == 0 {
				break
			}
		}
	}
	if last.ID == "" {
		return p.query
	}
	return p.past(p.query, last)
}

// collect reads items from the cursor until the page or the stanza is full.
func (p *pager) collect() (items []Item, cut bool) {
	if p.limit == 0 {
		return nil, false
	}
	items = make([]Item, 0, min(p.limit, p.tx.Len(), firstRead))
	room, q := p.tx.Room(), p.start()
	// The first read takes no more than is wanted, which is enough unless some are hidden.
	for q.Limit = min(p.limit, firstRead); ; q.Limit = 0 {
		read := 0
		for it := range p.order.items(p.tx, q) {
			if read++; read == q.Limit {
				q = p.past(q, it)
			}
			switch {
			case !p.serves(it):
			case room < 0:
				return items, true
			default:
				room -= len(it.ID) + len(it.Payload) + leastEntry
				if items = append(items, it); len(items) == p.limit {
					return items, false
				}
			}
		}
		if q.Limit == 0 || read < q.Limit {
			return items, false
		}
	}
}

// marker says where items lie among those that the viewer sees. It names neither end, and has
// the index of the first.
func (p *pager) marker(items []Item) (m wire.Page) {
	filtered := p.tx.Traits().Filtered
	if !filtered {
		m.Count = new(p.tx.Len())
	}
	switch {
	case p.tx.Len() <= maxCounted && (filtered || !p.atEnd()):
		count, index := p.walk(items)
		return wire.Page{Count: &count, Index: &index}
	case filtered && p.tx.Len() <= maxSkipped:
		m.Count = p.tx.longCount(itemList, !p.atEnd() || p.skip > 0, func() *int {
			count, _ := p.walk(nil)
			return &count
		})
	}
	switch {
	case !p.query.Reverse && p.query.After == 0:
		m.Index = new(p.skip)
	case p.atEnd() && m.Count != nil:
		m.Index = new(max(*m.Count-len(items), 0))
	}
	return m
}

// atEnd says whether the page is read from either end of the list, and not from a cursor.
func (p *pager) atEnd() bool {
	if p.query.Reverse {
		return p.query.Before == 0
	}
	return p.query.After == 0
}

// walk counts the items that the viewer sees, and those of them before a page.
func (p *pager) walk(page []Item) (count, index int) {
	for it := range p.order.items(p.tx, ItemQuery{NoPayload: true}) {
		if p.serves(it) {
			if len(page) > 0 && it.ID == page[0].ID {
				index = count
			}
			count++
		}
	}
	return count, index
}
