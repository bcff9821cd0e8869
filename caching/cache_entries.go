package caching

import (
	"cmp"
	"errors"
	"maps"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	defaultMaxBytes = 32 << 20
	// What an entry and each item in it take beside their text, roughly.
	entryOverhead, itemOverhead = 384, 128
	// maxOutdated is how many changes a copy of a whole node catches up on.
	maxOutdated = 100

	wholeNode = "" // in the place of an id
)

// slot says what an entry holds, and for whom: a nil user stands for all.
type slot struct {
	user *client.Client
	id   string
}

func (w *watch) slot(id string) slot {
	if w.hints.MayShare() {
		return slot{nil, id}
	}
	return slot{w.user(), id}
}

// entry is the result of a fetch: a whole node, one item, or that there is no such item.
type entry struct {
	flight
	items   []frozen // never modified
	index   map[string]int
	cursors map[string]bool // the items at which one page ended and the next began
	size    int
	landed  uint64 // by the cache's clock
}

// flight is a fetch under way. It collects what is outdated before it arrives.
type flight struct {
	watch     *watch
	slot      slot
	published int // the node's count when it began
	outdated  map[string]bool
	done      chan struct{}
}

// found is what a read does next.
type found struct {
	hit     bool
	items   []frozen
	wait    <-chan struct{} // for the same fetch by another goroutine
	confirm bool
	// Otherwise it fetches, and keeps the result if it has a flight.
	flight *flight
	base   *base
}

func (c *Cache) find(w *watch, id string, mayWait, mayConfirm bool) found {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !w.current() || !w.keeps {
		c.stats.Misses++
		return found{}
	}
	n, s := w.node, w.slot(id)
	var old *base
	for _, e := range []*entry{n.entries[s], n.entries[w.slot(wholeNode)]} {
		// A user who is offline misses the events that would outdate what it has shared.
		if e == nil || !e.watch.live() || (e.watch != w && !e.watch.user().Connected()) {
			continue
		}
		items, ok := e.answer(id)
		switch proven := e.watch == w || e.landed < n.public; {
		case ok && !proven && mayConfirm:
			return found{confirm: true}
		case !proven:
		case ok:
			c.entries.Get(e)
			c.stats.Hits++
			return found{hit: true, items: items}
		case id == wholeNode && w.hints.StableItems == Yes && e.watch == w:
			old = &base{items: e.items, cursors: e.cursors, outdated: maps.Clone(e.outdated), maxItems: w.hints.MaxItems}
		}
	}
	other := n.flights[s]
	if other != nil && other.watch == w && mayWait {
		return found{wait: other.done}
	}
	c.stats.Misses++
	if other != nil && other.watch.current() {
		return found{base: old}
	}
	f := &flight{watch: w, slot: s, published: n.published, outdated: map[string]bool{}, done: make(chan struct{})}
	n.flights[s] = f
	return found{flight: f, base: old}
}

// answer returns what an entry says of an id, unless that may be outdated. XEP-0460
// lets max_items remove items in silence, so that is reckoned with here.
func (e *entry) answer(id string) (items []frozen, ok bool) {
	limit := e.watch.hints.MaxItems
	switch {
	case id == wholeNode:
		return e.items, len(e.outdated) == 0
	case e.outdated[id]:
		return nil, false
	case e.slot.id == id:
		return e.items, limit <= 0 || e.watch.node.published-e.published < limit
	}
	i, present := e.index[id]
	if !present {
		return nil, true
	}
	return e.items[i : i+1], limit <= 0 || len(e.items)-i+len(e.outdated) <= limit
}

// land ends a fetch, and keeps its result if nothing has spoken against that meanwhile.
// Torn says that the result may lack items, because a page's cursor has moved.
func (c *Cache) land(w *watch, f *flight, items []frozen, cursors map[string]bool, err error) (torn bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil && !errors.Is(err, wire.ItemNotFound) {
		c.endWatch(w) // the connection, the service or the right to read may be gone
	}
	if f == nil {
		return false
	}
	defer close(f.done)
	if w.node.flights[f.slot] != f {
		return false
	}
	delete(w.node.flights, f.slot)
	if err != nil {
		return false
	}
	if w.current() {
		c.keep(f, items, cursors)
	}
	for id := range cursors {
		torn = torn || f.outdated[id]
	}
	return torn
}

func (c *Cache) keep(f *flight, items []frozen, cursors map[string]bool) {
	w, n := f.watch, f.watch.node
	c.drop(n.entries[f.slot])
	c.clock++
	e := &entry{flight: *f, items: items, cursors: cursors, size: entryOverhead + len(f.slot.id), landed: c.clock}
	e.index = make(map[string]int, len(items))
	for i, it := range items {
		e.index[it.id] = i
		e.size += itemOverhead + len(it.id) + len(it.publisher.String()) + len(it.payload)
	}
	limit := cmp.Or(c.MaxBytes, defaultMaxBytes)
	for id := range e.outdated {
		if e.spoiledBy(id) {
			return
		}
	}
	if e.size > limit {
		return
	}
	for c.stats.Bytes+e.size > limit {
		oldest, _, _ := c.entries.GetOldest()
		c.drop(oldest)
	}
	n.entries[e.slot], w.entries[e] = e, struct{}{}
	c.entries.Add(e, struct{}{})
	c.stats.Bytes += e.size
}

// spoiledBy says whether a change to an item leaves nothing of an entry to build on.
// If a page's last item was published again just then, the next page began too late.
func (e *entry) spoiledBy(id string) bool {
	return e.slot.id == id || e.cursors[id] || len(e.outdated) > maxOutdated
}

func (c *Cache) drop(e *entry) {
	if e != nil && c.entries.Remove(e) {
		delete(e.watch.node.entries, e.slot)
		delete(e.watch.entries, e)
		c.stats.Bytes -= e.size
	}
}

// outdate notes that a user has heard of a change to an item. An entry that already
// ends in what was published stands: the last item is sent again to each new
// subscriber, and each user of a shared entry hears of the same change.
func (c *Cache) outdate(user *client.Client, n *node, id string, published *client.Item) {
	for _, s := range []slot{{user, id}, {user, wholeNode}, {nil, id}, {nil, wholeNode}} {
		if f := n.flights[s]; f != nil && len(f.outdated) <= maxOutdated {
			f.outdated[id] = true
		}
		switch e := n.entries[s]; {
		case e == nil:
		case published != nil && len(e.items) > 0 && e.items[len(e.items)-1].is(*published):
			e.published++
		default:
			if e.outdated[id] = true; e.spoiledBy(id) {
				c.drop(e)
			}
		}
	}
}

// distrust drops all that a user could be given of a node, its hints too.
func (c *Cache) distrust(user *client.Client, n *node) {
	c.endWatch(n.watches[user])
	for s, e := range n.entries {
		if s.user == nil {
			c.drop(e)
		}
	}
	maps.DeleteFunc(n.flights, func(s slot, _ *flight) bool { return s.user == nil })
}
