package seams

import (
	"maps"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

// What seq promises: a copy that has caught up is what its reader would fetch.

// copyKey names a copy: of a node's items, of their ids or, with no node, of the list of nodes.
type copyKey struct {
	reader wire.JID
	node   string
	list   bool
}

// replica is a copy that is kept as the manual tells a client to.
type replica struct {
	entries map[string]string
	at      seq.Position
	awaited uint64 // the number of the last interim push
	paging  bool
	mixed   bool // its pages may be of different views
}

// set returns what a copy should hold.
func (w *world) set(k copyKey) map[string]string {
	if k.node == "" {
		titles := map[string]string{}
		for name, n := range w.nodes {
			if n.mayDiscover(k.reader) {
				titles[name] = n.config.Get(fieldTitle)
			}
		}
		return titles
	}
	view := w.nodes[k.node].view(k.reader)
	for id := range view {
		if k.list {
			view[id] = id
		}
	}
	return view
}

func (w *world) replica(k copyKey) *replica {
	if w.copies[k] == nil {
		w.copies[k] = &replica{entries: map[string]string{}}
	}
	return w.copies[k]
}

func (r *replica) put(id, value string, removed bool) {
	if r.entries[id] = value; removed {
		delete(r.entries, id)
	}
}

func (w *world) checkCopy(k copyKey) {
	r, want := w.replica(k), w.set(k)
	w.require(r.mixed || maps.Equal(r.entries, want), "a copy kept by seq is what its reader would fetch", k, "has", r.entries, "and not", want)
}

// catchUp asks for the changes to the sender's copy, or since a forged number.
type catchUp struct {
	List, Watch bool
	Max         int
	// Back and Cursor say how far before the node's revision the parts of a forged number lie.
	Back, Cursor uint64
}

func (a catchUp) key(c *call) copyKey { return copyKey{c.from, c.node, a.List} }

func (a catchUp) stanza(c *call) wire.Stanza {
	at := c.replica(a.key(c)).at
	if a.Back > 0 {
		at = seq.Position{Num: c.forge(a.Back - 1)}
	}
	if a.Cursor > 0 {
		at.Cursor = c.forge(a.Back + a.Cursor)
	}
	var set, watch *wire.Element
	if a.Max > 0 {
		set = (&wire.PageRequest{Max: &a.Max}).Element()
	}
	if a.Watch {
		watch = wire.New(wire.NSPubSub, "subscribe", "node", wire.NSDiscoItems)
	}
	if a.List {
		return iq("get", wire.New(wire.NSDiscoItems, "query", "node", c.node).Add(at.Element(), set, watch))
	}
	return verb("get", named("items", c.node, nil), at.Element(), set)
}

func (a catchUp) verdict(c *call) verdict { return fetch{List: a.List}.verdict(c) }

func (a catchUp) apply(c *call) {
	k := a.key(c)
	r := c.replica(k)
	if from, _, _ := seq.DecodePosition(c.sent.First()); from != r.at || !c.setup.has("seq") {
		return // the answer is not for this copy
	}
	if a.List {
		answer, err := seq.DecodeDiscoResult(address, c.result)
		c.require(err == nil, "a result can be read", c.result, err)
		take(c, k, answer, func(e client.Entry) string { return e.Name })
	} else {
		answer, err := seq.DecodeItemsResult(c.result)
		c.require(err == nil, "a result can be read", c.result, err)
		take(c, k, answer, func(it client.Item) string { return it.Payload.Text() })
	}
}

func take[T any](c *call, k copyKey, answer seq.Answer[T], value func(T) string) {
	r := c.replica(k)
	switch answer.Kind {
	case seq.Unchanged:
		answer.Position = r.at
	case seq.Interim:
		r.awaited = answer.Position.Num
		return
	case seq.Complete:
		*r = replica{entries: map[string]string{}}
	}
	for _, change := range answer.Changes {
		r.put(change.ID, value(change.Value), change.Removed)
	}
	// A roster can change a list of nodes between its pages, with no new number.
	r.mixed = r.mixed || (r.paging && k.node == "" && slices.ContainsFunc(c.sortedNodes(), (*node).followsRoster))
	if r.at, r.paging = answer.Position, answer.More; !answer.More {
		c.checkCopy(k)
	}
}

// listEvent takes an XEP-0230 notification.
func (w *world) listEvent(st wire.Stanza) {
	name, push, err := seq.DecodeDiscoPush(st)
	w.require(err == nil, "an event can be read", st, err)
	k := copyKey{st.To, name, true}
	if r := w.replica(k); (!r.paging || r.awaited != 0) && push.Since != 0 && push.Since <= r.at.Num && r.at.Num < push.Num {
		r.put(push.ID, push.Value.Name, push.Removed)
		if r.at = (seq.Position{Num: push.Num}); push.Num == r.awaited {
			r.awaited, r.paging = 0, false
			w.checkCopy(k)
		}
	}
}

// itemsEvent applies an event to the copies that it follows on from.
func (w *world) itemsEvent(n *node, st wire.Stanza) {
	at, numbered, _ := seq.DecodePosition(wire.New(wire.NSClient, "message").Add(st.Payload...))
	changes := slices.Collect(st.Child(wire.NSEvent, "event").Child(wire.NSEvent, "items").Elements())
	if !numbered || !n.config.Bool(fieldPayloads) || !n.config.Bool(fieldPersist) {
		return
	}
	for k, r := range w.copies {
		if k.node != n.name || k.list || !speaksFor(k.reader, st.To) || r.paging || r.at.Num+uint64(len(changes)) != at.Num {
			continue
		}
		for _, el := range changes {
			r.put(el.Attr("id"), client.DecodeItem(el).Payload.Text(), el.Name == "retract")
		}
		r.at = at
	}
}
