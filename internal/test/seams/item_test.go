package seams

import (
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// XEP-0060's requests about items, with the publish-options of the extensions.

const nsTest = "urn:example:test"

// element is named as the item, so that it can be a field of a topic too.
func (e entry) element() *wire.Element {
	name := "note"
	if e.ID != "" {
		name = e.ID
	}
	return wire.New(nsTest, name).Add(wire.Text(e.Payload))
}

func named(verb, node string, ids []string) *wire.Element {
	el := wire.New(wire.NSPubSub, verb, "node", node)
	for _, id := range ids {
		el.Add(wire.New(wire.NSPubSub, "item", "id", id))
	}
	return el
}

// condition is a cap field that quotes the value which the item Of has as the request is
// sent, or none if there is no such item.
type condition struct{ Field, Of string }

func (k condition) addTo(options pubsub.Values, c *call) {
	if k.Field == "" {
		return
	}
	options[k.Field] = []string{""}
	if c.n != nil {
		if c.quoted = c.n.item(k.Of); c.quoted != nil {
			options[k.Field] = []string{string(cap.ValueOf(c.quoted.revision))}
		}
	}
}

// verdict judges the condition of a request about some ids.
func (k condition) verdict(c *call, ids ...string) verdict {
	n := c.n
	switch {
	case k.Field == "":
		return granted
	case !c.setup.has("cap") || !n.config.Bool(fieldPersist):
		return refused
	case k.Field == cap.FieldItem:
		return grantedIf(!slices.ContainsFunc(ids, func(id string) bool { return n.item(id) != c.quoted }))
	}
	var latest *item
	for _, it := range n.items {
		// One who cannot read the node is compared with the node as it is.
		if !n.mayRead(c.from) || n.sees(c.from, it) || it.publisher == c.from.Bare() {
			latest = it
		}
	}
	return grantedIf(latest == c.quoted)
}

// checkConflict is here because a value is a revision, which is the same in both worlds.
func (c *call) checkConflict(refusal *wire.Error) {
	conflict := cap.DecodeConflict(refusal)
	if conflict == nil || c.n == nil {
		return
	}
	for _, it := range c.n.items {
		if cap.ValueOf(it.revision) == conflict.Current {
			known := c.n.sees(c.from, it) || it.publisher == c.from.Bare() || it.heldBy(c.from)
			c.require(known, "a conflict quotes no value of a hidden item", c.step, it.ID)
		}
	}
}

func publishOptions(options pubsub.Values) *wire.Element {
	if len(options) == 0 {
		return nil
	}
	return wire.New(wire.NSPubSub, "publish-options").Add(form("publish-options", options))
}

type publish struct {
	Items     []entry // all with one token
	If        condition
	Expect    pubsub.Values // preconditions
	NotBefore time.Duration
}

func (a publish) stanza(c *call) wire.Stanza {
	el, options := wire.New(wire.NSPubSub, "publish", "node", c.node), pubsub.Values{}
	for _, e := range a.Items {
		el.Add(wire.New(wire.NSPubSub, "item", "id", e.ID).Add(e.element()))
	}
	maps.Copy(options, a.Expect)
	a.If.addTo(options, c)
	if token := a.Items[0].Token; token != "" {
		options[gap.FieldToken] = []string{token}
	}
	if a.NotBefore > 0 {
		options[queue.FieldNotBefore] = queue.NotBefore(c.now.Add(a.NotBefore)).Values
	}
	return verb("set", el, publishOptions(options))
}

func (a publish) verdict(c *call) verdict {
	n := c.n
	switch {
	case n == nil && c.mayCreate(c.from):
		return either
	case !n.mayPublish(c.from), a.Items[0].Token != "" && !c.setup.has("gap"), a.NotBefore > 0 && !n.isQueue(),
		!n.config.Bool(fieldPersist) && !n.config.Bool(fieldPayloads):
		return refused
	}
	var ids []string
	for _, e := range a.Items {
		ids = append(ids, e.ID)
	}
	v := all(n.mayWrite(c.from, a.Items, nil), a.If.verdict(c, ids...))
	for field, values := range a.Expect {
		v = all(v, grantedIf(c.setup.offers(field) && slices.Equal(values, n.config[field])))
		if field != fieldAccess && !n.ownedBy(c.from) {
			v = all(v, either) // it may not be allowed to ask
		}
	}
	return v
}

// mayWrite is the verdict on a publisher's writing entries, once some items have gone.
func (n *node) mayWrite(e wire.JID, entries []entry, gone []*item) verdict {
	v, added := granted, len(entries)
	for _, entry := range entries {
		if old := n.item(entry.ID); old != nil && !slices.Contains(gone, old) {
			v, added = all(v, n.mayReplace(e, old)), added-1
		}
	}
	full := !n.evicts() && len(n.items)-len(gone)+added > n.maxItems()
	if full && added == 0 && len(entries) <= n.maxItems() {
		return all(v, either) // a lowered limit has left the node too full, but this adds nothing
	}
	return all(v, grantedIf(!n.config.Bool(fieldPersist) || (!full && len(entries) <= n.maxItems())))
}

func (a publish) apply(c *call) {
	if c.n == nil {
		c.n = c.create(c.node, c.from, a.Expect)
	}
	entries := slices.Clone(a.Items)
	for i, el := range slices.Collect(c.result.Child(wire.NSPubSub, "publish").All(wire.NSPubSub, "item")) {
		entries[i].ID = el.Attr("id")
	}
	c.n.unsettled = c.n.unsettled && !c.n.isQueue()
	c.n.write(c.from, entries, c.now.Add(a.NotBefore))
}

type retract struct {
	IDs    []string
	If     condition
	Notify bool
}

func (a retract) stanza(c *call) wire.Stanza {
	options := pubsub.Values{}
	a.If.addTo(options, c)
	return verb("set", named("retract", c.node, a.IDs).Set("notify", strconv.FormatBool(a.Notify)), publishOptions(options))
}

func (a retract) verdict(c *call) verdict {
	n := c.n
	switch {
	case n == nil:
		return refused
	case n.isQueue():
		return all(work{Verb: queue.Retract, IDs: a.IDs}.verdict(c), a.If.verdict(c, a.IDs...))
	}
	v := all(grantedIf(n.mayPublish(c.from)), a.If.verdict(c, a.IDs...))
	for _, id := range a.IDs {
		v = all(v, n.mayName(c.from, n.item(id)))
	}
	return v
}

func (a retract) apply(c *call) {
	for _, id := range a.IDs {
		c.n.remove(c.n.item(id), c.from)
	}
}

// fetch asks for a node's items or, with List, for their ids.
type fetch struct {
	List          bool
	IDs           []string
	Newest, Max   int
	After, Before string
	Index         int
	// Bookmark is how far before the node's revision a forged one lies.
	Bookmark uint64
}

func (a fetch) paged() bool { return a.Max+a.Index > 0 || a.After+a.Before != "" }

func (a fetch) stanza(c *call) wire.Stanza {
	var set *wire.Element
	if a.paged() {
		page := wire.PageRequest{Max: new(a.Max), After: a.After}
		if a.Before != "" {
			page.Before = &a.Before
		}
		if a.Index > 0 {
			page.Index = &a.Index
		}
		if a.Bookmark > 0 {
			page.Bookmark = strconv.FormatUint(c.forge(a.Bookmark), 36)
		}
		set = page.Element()
	}
	if a.List {
		return iq("get", wire.New(wire.NSDiscoItems, "query", "node", c.node).Add(set))
	}
	items := named("items", c.node, a.IDs)
	if a.Newest > 0 {
		items.Set("max_items", strconv.Itoa(a.Newest))
	}
	return verb("get", items, set)
}

// forge returns a number some way before the node's revision, as anybody could guess it.
func (c *call) forge(back uint64) uint64 {
	revision, _ := c.stored(c.node)
	return max(revision, back+1) - back
}

func (a fetch) verdict(c *call) verdict {
	switch {
	case c.node != "" && (!c.n.mayRead(c.from) || (!a.List && !c.n.config.Bool(fieldPersist))):
		return refused
	case a.After+a.Before != "" && !c.n.config.Bool(fieldPersist):
		return either // the list is empty from wherever it starts
	case a.After+a.Before != "" && a.Bookmark == 0:
		cursor := c.n.item(a.After + a.Before)
		return grantedIf(cursor != nil && c.n.sees(c.from, cursor))
	}
	return granted
}

func (a fetch) apply(c *call) {
	got, want := map[string]string{}, c.set(copyKey{c.from, c.node, a.List})
	for el := range c.result.Child(wire.NSPubSub, "items").All(wire.NSPubSub, "item") {
		for payload := range el.Elements() {
			got[el.Attr("id")] = payload.Text()
		}
	}
	for el := range c.result.All(wire.NSDiscoItems, "item") {
		if c.node == "" {
			got[el.Attr("node")] = el.Attr("name")
		} else {
			got[el.Attr("name")] = el.Attr("name")
		}
	}
	if page, _ := wire.DecodePage(c.result.Child(wire.NSRSM, "set")); page != nil && page.Count != nil {
		c.require(*page.Count == len(want), "a count is of what its reader may see", c.step, "counts", *page.Count, "and not", len(want))
	}
	maps.DeleteFunc(want, func(id, _ string) bool {
		_, sent := got[id]
		return (len(a.IDs) > 0 && !slices.Contains(a.IDs, id)) || (!sent && (a.paged() || a.Newest > 0))
	})
	c.require(maps.Equal(got, want), "a fetch gives what its reader may see", c.step, "gives", got, "and not", want)
}
