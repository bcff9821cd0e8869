package client

import (
	"context"
	"fmt"
	"iter"
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// pageSize is how many entries an iterator asks for at a time.
const pageSize = 500

// Item is an item of a node.
type Item struct {
	// ID is unique within the node. On publishing, empty lets the service choose.
	ID string
	// Publisher is who published the item, if the service says. It is not sent.
	Publisher wire.JID
	// Payload is the item's content, or nil.
	Payload *wire.Element
}

// DecodeItem reads an <item/> of a result or an event.
func DecodeItem(e *wire.Element) Item {
	item := Item{ID: e.Attr("id"), Publisher: jidAttr(e, "publisher")}
	for item.Payload = range e.Elements() {
		break
	}
	return item
}

// DecodeItems reads the items in an <items/> of a result or an event, and skips
// its other children.
func DecodeItems(e *wire.Element) []Item {
	var items []Item
	for child := range e.Elements() {
		if child.Is(e.Space, "item") {
			items = append(items, DecodeItem(child))
		}
	}
	return items
}

// jidAttr reads an address, which is zero if absent or malformed.
func jidAttr(e *wire.Element, name string) wire.JID {
	j, err := wire.AsRouted.ParseJID(e.Attr(name))
	if err != nil {
		return wire.JID{}
	}
	return j
}

// Published is the result of a publish.
type Published struct {
	// IDs are the items' ids in the order given, with those the service chose.
	IDs []string
	// Stanza is the reply.
	Stanza wire.Stanza
}

// Publish publishes an item. Options are publish-options: preconditions on the
// node's configuration, and fields that extensions define.
func (n *Node) Publish(ctx context.Context, item Item, options ...wire.Field) (Published, error) {
	return n.PublishBatch(ctx, []Item{item}, options...)
}

// PublishBatch publishes several items in one request, or none, as a transient
// node without payloads requires.
func (n *Node) PublishBatch(ctx context.Context, items []Item, options ...wire.Field) (Published, error) {
	verb := n.verb(wire.NSPubSub, "publish")
	for _, item := range items {
		verb.Add(wire.New(wire.NSPubSub, "item", "id", item.ID).Add(item.Payload))
	}
	reply, err := n.Do(ctx, wire.TypeSet, verb, optionalForm("publish-options", formPublish, options))
	result := Published{Stanza: reply}
	if err != nil {
		return result, err
	}
	// A service need not repeat the ids that the publisher chose.
	named := DecodeItems(reply.Child(wire.NSPubSub, "pubsub").Child(wire.NSPubSub, "publish"))
	complete := len(named) == len(items)
	for _, item := range items {
		if len(named) > 0 && (complete || item.ID == "") {
			item, named = named[0], named[1:]
		}
		result.IDs = append(result.IDs, item.ID)
	}
	return result, nil
}

// Retract removes items.
func (n *Node) Retract(ctx context.Context, ids ...string) error {
	return n.set(ctx, addIDs(n.verb(wire.NSPubSub, "retract"), ids))
}

func addIDs(verb *wire.Element, ids []string) *wire.Element {
	for _, id := range ids {
		verb.Add(wire.New(wire.NSPubSub, "item").Set("id", id))
	}
	return verb
}

// Query selects items. The zero value asks for all, which a service may cut short.
type Query struct {
	// IDs asks for these items only.
	IDs []string
	// Last asks for the newest so many items.
	Last int
	// Page asks for one page.
	Page *wire.PageRequest
}

// ItemPage is one result of a request for items.
type ItemPage struct {
	// Items are in the service's order.
	Items []Item
	// Page is nil unless the result is paged or was cut short.
	Page *wire.Page
	// Stanza is the reply.
	Stanza wire.Stanza
}

// Items makes one request for items. [Node.AllItems] follows the pages.
func (n *Node) Items(ctx context.Context, q Query) (ItemPage, error) {
	verb := addIDs(n.verb(wire.NSPubSub, "items"), q.IDs)
	if q.Last > 0 {
		verb.Set("max_items", strconv.Itoa(q.Last))
	}
	reply, err := n.Do(ctx, wire.TypeGet, verb, pageElement(q.Page))
	result := ItemPage{Stanza: reply}
	if err != nil {
		return result, err
	}
	payload := reply.Child(wire.NSPubSub, "pubsub")
	if result.Page, err = wire.DecodePage(payload.Child(wire.NSRSM, "set")); err != nil {
		return result, badReply(err)
	}
	result.Items = DecodeItems(payload.Child(wire.NSPubSub, "items"))
	return result, nil
}

// Item returns the item with the given id, or fails with [wire.ItemNotFound].
func (n *Node) Item(ctx context.Context, id string) (Item, error) {
	page, err := n.Items(ctx, Query{IDs: []string{id}})
	if err != nil {
		return Item{}, err
	}
	for _, item := range page.Items {
		if item.ID == id {
			return item, nil
		}
	}
	return Item{}, wire.NewError(wire.Cancel, wire.ItemNotFound, "no such item")
}

// AllItems yields every item, a page at a time, and stops after an error. It is
// no snapshot: an item that is republished meanwhile may appear twice. On a service
// that gives no [wire.Page.Bookmark], republishing a page's last item skips others.
func (n *Node) AllItems(ctx context.Context) iter.Seq2[Item, error] {
	return allPages(func(r *wire.PageRequest) ([]Item, *wire.Page, error) {
		result, err := n.Items(ctx, Query{Page: r})
		return result.Items, result.Page, err
	})
}

func pageElement(r *wire.PageRequest) *wire.Element {
	if r == nil {
		return nil
	}
	return r.Element()
}

// allPages walks a result set from its start.
func allPages[T any](fetch func(*wire.PageRequest) ([]T, *wire.Page, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var none T
		for after, bookmark := "", ""; ; {
			entries, page, err := fetch(&wire.PageRequest{Max: new(pageSize), After: after, Bookmark: bookmark})
			if err == nil && page != nil && len(entries) > 0 && after != "" && page.Last == after && page.Bookmark == bookmark {
				err = fmt.Errorf("%w: the service returned the same page again", ErrBadReply)
			}
			if err != nil {
				yield(none, err)
				return
			}
			for _, entry := range entries {
				if !yield(entry, nil) {
					return
				}
			}
			if page == nil || page.Last == "" || len(entries) == 0 ||
				page.Index != nil && page.Count != nil && *page.Index+len(entries) >= *page.Count {
				return
			}
			after, bookmark = page.Last, page.Bookmark
		}
	}
}
