package memory

import (
	"math"
	"strings"
	"unique"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/contract"
)

// node is a stored node. Strings other than payloads are cloned on the way in:
// they may be slices of a whole stanza, which they would keep alive.
type node struct {
	key     pubsub.NodeKey
	state   pubsub.State
	config  unique.Handle[string] // lets nodes that are configured alike share the text
	items   items
	records records
}

// handle is a node as one transaction sees it.
type handle struct {
	tx       *tx
	key      pubsub.NodeKey
	node     *node // nil if it does not exist
	writable bool
}

func (h *handle) onRollback(undo func()) { h.tx.undo = append(h.tx.undo, undo) }

// mayDelete reports whether there is a node to delete from.
func (h *handle) mayDelete() (bool, error) {
	if !h.writable {
		return false, contract.ErrReadOnly
	}
	return h.node != nil, nil
}

func (h *handle) mayPut() error {
	if ok, err := h.mayDelete(); ok || err != nil {
		return err
	}
	return contract.ErrNoNode
}

func (h *handle) State() (pubsub.State, bool, error) {
	if h.node == nil {
		return pubsub.State{}, false, nil
	}
	return h.node.state, true, nil
}

func (h *handle) SetState(state pubsub.State) error {
	if !h.writable {
		return contract.ErrReadOnly
	}
	s := h.tx.store
	if h.node == nil {
		n := &node{key: pubsub.NodeKey{Service: unique.Make(h.key.Service).Value(), Node: strings.Clone(h.key.Node)}}
		h.node = n
		s.link(n)
		h.onRollback(func() { s.unlink(n) })
	}
	n, old := h.node, h.node.state
	state.Due = contract.Time(state.Due.UnixMicro())
	if state.Config == old.Config {
		state.Config = old.Config
	} else {
		n.config = unique.Make(state.Config)
		state.Config = n.config.Value()
	}
	state.Data = strings.Clone(state.Data)
	s.setState(n, state)
	h.onRollback(func() { s.setState(n, old) })
	return nil
}

func (h *handle) Drop() error {
	if ok, err := h.mayDelete(); !ok {
		return err
	}
	s, n := h.tx.store, h.node
	h.node = nil
	s.unlink(n)
	h.onRollback(func() { s.link(n) })
	return nil
}

func (h *handle) Item(id string) (pubsub.Item, bool, error) {
	if h.node != nil {
		if it, ok := h.node.items.find(id); ok {
			return it.export(), true, nil
		}
	}
	return pubsub.Item{}, false, nil
}

func (h *handle) Items(q pubsub.ItemQuery) ([]pubsub.Item, error) {
	if h.node == nil || q.After == math.MaxUint64 {
		return nil, nil
	}
	tree := &h.node.items.byRevision
	first, last := q.After+1, q.Before-1 // a zero Before wraps round to no bound
	if q.After == 0 {
		first = 0
	}
	var found []pubsub.Item
	visit := func(revision uint64, it *item) bool {
		if revision < first || revision > last || len(found) >= q.Limit {
			return false
		}
		if found == nil {
			found = make([]pubsub.Item, 0, min(q.Limit, tree.Len(), 64))
		}
		found = append(found, it.export())
		return true
	}
	if q.Reverse {
		tree.Descend(last, visit)
	} else {
		tree.Ascend(first, visit)
	}
	return found, nil
}

func (h *handle) PutItem(in pubsub.Item) error {
	if err := h.mayPut(); err != nil {
		return err
	}
	h.deleteItem(in.ID)
	n, it := h.node, &item{
		id: strings.Clone(in.ID), label: strings.Clone(in.Label), payload: in.Payload,
		revision: in.Revision, published: in.Published.UnixMicro(), publisher: unique.Make(in.Publisher),
	}
	n.items.add(it)
	h.onRollback(func() { n.items.remove(it) })
	return nil
}

func (h *handle) DeleteItem(id string) error {
	ok, err := h.mayDelete()
	if ok {
		h.deleteItem(id)
	}
	return err
}

func (h *handle) deleteItem(id string) {
	n := h.node
	if it, ok := n.items.find(id); ok {
		n.items.remove(it)
		h.onRollback(func() { n.items.add(it) })
	}
}

func (h *handle) ClearItems() error {
	if ok, err := h.mayDelete(); !ok {
		return err
	}
	n, old := h.node, h.node.items
	n.items = items{}
	h.onRollback(func() { n.items = old })
	return nil
}

func (h *handle) Record(space, key string) (value string, ok bool, err error) {
	if h.node != nil {
		value, ok = h.node.records.get(space, key)
	}
	return value, ok, nil
}

func (h *handle) Records(space string, q pubsub.RecordQuery) ([]pubsub.Record, error) {
	if h.node == nil {
		return nil, nil
	}
	return h.node.records.scan(space, q), nil
}

func (h *handle) PutRecord(space string, r pubsub.Record) error {
	if err := h.mayPut(); err != nil {
		return err
	}
	records, key := &h.node.records, r.Key
	if old, ok := records.put(space, key, r.Value); ok {
		h.onRollback(func() { records.put(space, key, old) })
	} else {
		h.onRollback(func() { records.remove(space, key) })
	}
	return nil
}

func (h *handle) DeleteRecords(space, from, to string) error {
	if ok, err := h.mayDelete(); !ok {
		return err
	}
	if contract.Single(from, to) {
		h.deleteRecord(space, from)
		return nil
	}
	for _, r := range h.node.records.scan(space, pubsub.RecordQuery{From: from, To: to, Limit: math.MaxInt}) {
		h.deleteRecord(space, r.Key)
	}
	return nil
}

func (h *handle) deleteRecord(space, key string) {
	records := &h.node.records
	if old, ok := records.remove(space, key); ok {
		h.onRollback(func() { records.put(space, key, old) })
	}
}

func (h *handle) Spaces() ([]string, error) {
	if h.node == nil {
		return nil, nil
	}
	return h.node.records.spaces(), nil
}
