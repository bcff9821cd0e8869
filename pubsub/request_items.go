package pubsub

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// ItemsResult returns the <pubsub/> element that carries items in a result, as
// decorated by the extensions. It leaves out those that are hidden from the request's sender.
// Whether that may read the node at all is for [Tx.Reader] to say.
func (tx *Tx) ItemsResult(items []Item) *wire.Element {
	sender := tx.batch.job.stanza.From
	hidden := func(it Item) bool { return !tx.Visible(sender, it) }
	if !sender.IsZero() && slices.ContainsFunc(items, hidden) {
		items = slices.DeleteFunc(slices.Clone(items), hidden)
	}
	return tx.itemsResult(items)
}

func (tx *Tx) itemsResult(items []Item) *wire.Element {
	list := wire.New(wire.NSPubSub, "items", "node", tx.key.Node)
	list.Children = make([]wire.Content, 0, len(items)+1)
	tx.addItems(list, items, true)
	return tx.decorate(Output{Kind: ItemsResult, Element: envelope(wire.NSPubSub, list), Items: items})
}

func handleItems(tx *Tx, req Request) (*wire.Element, error) { return tx.Retrieve(req, Order{}) }

// Retrieve answers a request that holds <items/> as the service does, with its access
// rules, visibility, paging, size limit and decorations, but in the given order.
func (tx *Tx) Retrieve(req Request, order Order) (*wire.Element, error) {
	verb := req.Payload.Child(wire.NSPubSub, "items")
	if err := checkNamed(tx, verb); err != nil {
		return nil, err
	}
	reader, err := tx.reader(req.Stanza.From)
	if err != nil {
		return nil, err
	}
	if cfg := tx.Config(); !cfg.Persistent && !cfg.KeepsLast {
		return nil, errTransient()
	}
	named, err := tx.namedItems(verb)
	if err != nil {
		return nil, err
	}
	// That is how mellium.im/xmpp asks for one item.
	if id := verb.Attr("item"); id != "" && len(named) == 0 {
		named = []Item{{ID: id}}
	}
	if len(named) > 0 {
		return tx.itemsByID(reader, req.Payload, named, order)
	}
	p := pager{Reader: reader, order: order, limit: unlimited, render: tx.itemsResult}
	if text, ok := verb.Lookup("max_items"); ok && strings.TrimSpace(text) != valueMax {
		if p.limit, err = strconv.Atoi(strings.TrimSpace(text)); err != nil || p.limit < 0 {
			return nil, errBadRequest("", "max_items must be a whole number, not %.64q", text)
		}
		p.query.Reverse = !order.Descending
	}
	return p.page(req.Payload)
}

// itemsByID returns the named items that exist, in order. Its pages follow the order of the
// request, and its count takes the items outside the page to exist, which spares reading them.
func (tx *Tx) itemsByID(reader Reader, payload *wire.Element, named []Item, order Order) (*wire.Element, error) {
	set, err := wire.DecodePageRequest(payload.Child(wire.NSRSM, "set"))
	if err != nil {
		return nil, err
	}
	count, limit, start := len(named), unlimited, 0
	if set != nil {
		if start = 1 + slices.IndexFunc(named, func(it Item) bool { return it.ID == set.After }); set.Max != nil {
			limit = *set.Max
		}
	}
	var items []Item
	positions := map[string]uint64{}
	room, cut := tx.Room(), false
	for i, n := range named {
		if _, seen := positions[n.ID]; seen {
			count--
			continue
		}
		if positions[n.ID] = 0; i < start {
			continue
		}
		it, ok := reader.Item(n.ID)
		if !ok {
			count--
			continue
		}
		if cut = room < 0 || len(items) == limit; cut {
			break
		}
		items, positions[it.ID] = append(items, it), order.position(it)
		room -= len(it.Payload)
	}
	// Whoever asks for one item must not take it for absent.
	if len(named) == 1 && count == 0 {
		if it, _ := tx.Item(named[0].ID); it.Damaged && tx.sees(reader.entity, it) {
			return nil, errDamaged("item")
		}
	}
	return tx.Fit(len(items), func(n int) *wire.Element {
		kept := slices.SortedFunc(slices.Values(items[:n]), func(a, b Item) int { return cmp.Compare(positions[a.ID], positions[b.ID]) })
		result := tx.itemsResult(kept)
		if set != nil || cut || n < len(items) {
			page := wire.Page{Count: new(count)}
			if n > 0 {
				page.First, page.Last = items[0].ID, items[n-1].ID
			}
			result.Add(page.Element())
		}
		return result
	})
}
