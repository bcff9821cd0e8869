package memory

import "github.com/pubsubx/pubsubx/pubsub"

func (n *node) Item(id string) (pubsub.Item, bool, error) {
	if n.exists() {
		if e, ok := n.tx.items.find(n.items, id); ok {
			return export(e), true, nil
		}
	}
	return pubsub.Item{}, false, nil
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
		found = append(found, export(e))
	}
	return found, nil
}

func (n *node) PutItem(it pubsub.Item) error {
	if err := n.mayPut(); err != nil {
		return err
	}
	n.deleteItem(it.ID)
	n.tx.items.add(n.items, it)
	return nil
}

func (n *node) DeleteItem(id string) error {
	ok, err := n.mayDelete()
	if ok {
		n.deleteItem(id)
	}
	return err
}

func (n *node) deleteItem(id string) {
	if e, ok := n.tx.items.find(n.items, id); ok {
		n.tx.items.drop(e.key)
	}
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
