package memory

import (
	"strings"
	"unique"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// body is the part of an item that is not copied into a page.
type body struct {
	payload   wire.Raw
	publisher unique.Handle[wire.JID]
}

func (n *node) item(e entry[body]) pubsub.Item {
	revision, _ := cutWord(e.key[len(n.items):])
	published, rest := cutTime(e.value)
	id, label, _ := strings.Cut(rest, "\xff")
	return pubsub.Item{ID: id, Revision: revision, Publisher: e.ref.publisher.Value(), Published: published, Label: label, Payload: e.ref.payload}
}

func (n *node) Item(id string) (pubsub.Item, bool, error) {
	if !n.exists() {
		return pubsub.Item{}, false, nil
	}
	revision, ok := n.tx.ids.get(string(n.items) + id)
	if !ok {
		return pubsub.Item{}, false, nil
	}
	e, _ := n.tx.items.get(string(n.items) + revision.value)
	return n.item(e), true, nil
}

func (n *node) Items(q pubsub.ItemQuery) (found []pubsub.Item, _ error) {
	if !n.exists() {
		return nil, nil
	}
	from, to := string(n.items), n.items.end()
	if q.After != 0 {
		from = string(n.items) + word(q.After) + "\x00"
	}
	if q.Before != 0 {
		to = string(n.items) + word(q.Before)
	}
	for e := range n.tx.items.scan(from, to, q.Reverse) {
		if len(found) >= q.Limit {
			break
		}
		if found == nil {
			found = make([]pubsub.Item, 0, min(q.Limit, max(n.state.Items, 1), fullPage))
		}
		found = append(found, n.item(e))
	}
	return found, nil
}

func (n *node) PutItem(it pubsub.Item) error {
	if err := n.mayPut(); err != nil {
		return err
	}
	revision := word(it.Revision)
	if old, ok := n.tx.ids.put(string(n.items)+it.ID, plain{}, revision); ok {
		n.tx.items.remove(string(n.items) + old.value)
	}
	n.tx.items.put(string(n.items)+revision, body{it.Payload, unique.Make(it.Publisher)}, timeWord(it.Published), it.ID, "\xff", it.Label)
	return nil
}

func (n *node) DeleteItem(id string) error {
	if ok, err := n.mayDelete(); !ok {
		return err
	}
	if old, ok := n.tx.ids.remove(string(n.items) + id); ok {
		n.tx.items.remove(string(n.items) + old.value)
	}
	return nil
}

func (n *node) ClearItems() error {
	if ok, err := n.mayDelete(); !ok {
		return err
	}
	n.tx.retired = append(n.tx.retired, n.items)
	n.items = n.tx.newPrefix()
	n.save()
	return nil
}
