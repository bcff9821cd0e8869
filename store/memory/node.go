package memory

import (
	"time"
	"unique"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/contract"
)

// node is a node as one transaction sees it. One that does not exist has no prefixes.
type node struct {
	tx       *tx
	name     string
	writable bool

	state          pubsub.State
	config         unique.Handle[string]
	items, records prefix
}

func (t *tx) Node(key pubsub.NodeKey) (pubsub.Node, error) {
	n := &node{tx: t, name: nodeName(key), writable: t.writable[key]}
	if e, ok := t.nodes.get(n.name); ok {
		n.load(e)
	}
	return n, nil
}

// save writes the node's entry, and load reads it.
func (n *node) save() {
	s := &n.state
	n.tx.nodes.put(n.name, n.config, word(s.Revision), word(uint64(s.Items)), timeWord(s.Due), string(n.items), string(n.records), s.Data)
}

func (n *node) load(e entry[unique.Handle[string]]) {
	s, rest := &n.state, e.value
	var count uint64
	s.Revision, rest = cutWord(rest)
	count, rest = cutWord(rest)
	s.Due, rest = cutTime(rest)
	n.items, rest = cutPrefix(rest)
	n.records, s.Data = cutPrefix(rest)
	s.Items, s.Config, n.config = int(count), e.ref.Value(), e.ref
}

func (n *node) exists() bool { return n.items != "" }

// mayDelete reports whether there is a node to delete from.
func (n *node) mayDelete() (bool, error) {
	if !n.writable {
		return false, contract.ErrReadOnly
	}
	return n.exists(), nil
}

func (n *node) mayPut() error {
	if ok, err := n.mayDelete(); ok || err != nil {
		return err
	}
	return contract.ErrNoNode
}

func (n *node) State() (pubsub.State, bool, error) { return n.state, n.exists(), nil }

func (n *node) SetState(state pubsub.State) error {
	existed, err := n.mayDelete()
	if err != nil {
		return err
	}
	if !existed {
		n.items, n.records = n.tx.newPrefix(), n.tx.newPrefix()
	}
	if !existed || state.Config != n.state.Config {
		n.config = unique.Make(state.Config)
	}
	state.Due = contract.Time(state.Due.UnixMicro())
	n.reschedule(state.Due)
	n.state = state
	n.save()
	return nil
}

func (n *node) reschedule(to time.Time) {
	from := n.state.Due
	if from.Equal(to) {
		return
	}
	if !from.IsZero() {
		n.tx.due.remove(timeWord(from) + n.name)
	}
	if !to.IsZero() {
		n.tx.due.put(timeWord(to)+n.name, plain{})
	}
}

func (n *node) Drop() error {
	if ok, err := n.mayDelete(); !ok {
		return err
	}
	n.reschedule(time.Time{})
	n.tx.nodes.remove(n.name)
	n.tx.retired = append(n.tx.retired, n.items, n.records)
	*n = node{tx: n.tx, name: n.name, writable: true}
	return nil
}
