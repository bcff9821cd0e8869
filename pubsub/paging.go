package pubsub

import (
	"encoding/base64"
	"math"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	unlimited = math.MaxInt
	// maxCounted is the largest node whose items are walked to find a page's index,
	// or a count that depends on the viewer. XEP-0059 lets both be left out if costly.
	maxCounted = 2000
	// maxSkipped is the highest <index/> that is served.
	maxSkipped = 100_000
	// leastEntry is a lower bound on the bytes of markup around an entry.
	leastEntry = 16
)

// pager serves one page of a node's items (XEP-0059). An item's id is its cursor,
// as clients expect; since republishing moves an item, a page also has a bookmark.
type pager struct {
	Reader
	order  Order
	query  ItemQuery // by position in order
	limit  int
	skip   int
	render func([]Item) *wire.Element
}

// page answers the <set/> in parent, if any. A result that had to be cut gets a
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
	if p.query.Reverse {
		slices.Reverse(items)
	}
	return p.tx.Fit(len(items), func(n int) *wire.Element {
		page := items[:n]
		if p.query.Reverse {
			page = items[len(items)-n:]
		}
		result := p.render(page)
		if req != nil || cut || n < len(items) {
			result.Add(p.marker(page).Element())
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
			p.query.After, err = p.cursor(req.After)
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
			p.query.Before, err = p.cursor(*req.Before)
		}
	}
	return err
}

func (p *pager) cursor(id string) (uint64, error) {
	if it, ok := p.tx.Item(id); ok && p.Sees(it) {
		return p.order.position(it), nil
	}
	return 0, errNoItem(id)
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

// marker says where a page lies among the items that the viewer sees.
func (p *pager) marker(page []Item) *wire.Page {
	var m wire.Page
	if len(page) > 0 {
		m.First, m.Last = page[0].ID, page[len(page)-1].ID
		m.Bookmark = p.order.bookmark(page[len(page)-1])
	}
	filtered := p.tx.Traits().Filtered
	if !filtered {
		m.Count = new(p.tx.Len())
	}
	switch {
	case !p.query.Reverse && p.query.After == 0:
		m.Index = new(p.skip)
	case p.query.Reverse && p.query.Before == 0 && !filtered:
		m.Index = new(p.tx.Len() - len(page))
	}
	if (m.Count == nil || m.Index == nil) && p.tx.Len() <= maxCounted {
		m.Index, m.Count = new(0), new(0)
		for it := range p.order.items(p.tx, ItemQuery{NoPayload: true}) {
			if p.serves(it) {
				if it.ID == m.First {
					*m.Index = *m.Count
				}
				*m.Count++
			}
		}
	}
	if len(page) == 0 {
		m.Index = nil
	}
	return &m
}

// list answers a request for members with the entries that render makes of records;
// it may pass over some by returning nil. A list is paged forwards only.
func (s Space) list(req Request, q RecordQuery, render func(key, value string) *wire.Element) (*wire.Element, error) {
	set, err := wire.DecodePageRequest(req.Payload.Child(wire.NSRSM, "set"))
	if err != nil {
		return nil, err
	}
	limit := unlimited
	if set != nil {
		after, err := base64.RawURLEncoding.DecodeString(set.After)
		if err != nil {
			return nil, errNoItem(set.After)
		}
		if set.Before != nil || set.Index != nil {
			return nil, refuse(wire.Cancel, wire.FeatureNotImplemented, "", "this list is paged with <after/> only")
		}
		q.From = max(q.From, string(after)+"\x00")
		if set.Max != nil {
			limit = *set.Max
		}
	}
	var entries []wire.Content
	var cursors []string
	room, cut := s.tx.Room(), false
	for key, value := range s.Scan(q) {
		if cut = len(entries) == limit || room < 0; cut {
			break
		}
		if el := render(key, value); el != nil {
			entries, cursors = append(entries, el), append(cursors, base64.RawURLEncoding.EncodeToString([]byte(key)))
			room -= el.RelayedSize() - len(el.Space) - len(" xmlns=''")
		}
	}
	return s.tx.Fit(len(entries), func(n int) *wire.Element {
		verb := req.Element
		result := envelope(verb.Space, wire.New(verb.Space, verb.Name, "node", s.tx.batch.job.key.Node).Add(entries[:n]...))
		if n > 0 && (set != nil || cut || n < len(entries)) {
			result.Add((&wire.Page{First: cursors[0], Last: cursors[n-1]}).Element())
		}
		return result
	})
}
