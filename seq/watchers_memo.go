package seq

import (
	"runtime"
	"sync"
	"weak"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// memo is what one transaction has learnt of a service's watchers. One request can make
// thousands of changes, and must not read and judge every watcher for each.
type memo struct {
	watchers map[string][]wire.JID // by node
	readers  map[string]readers    // by node
	before   map[*pubsub.Change]viewers
}

// readers is the watchers of a node who may read it, for as long as its rules stand.
type readers struct {
	config  *pubsub.Config
	horizon uint64 // which moves when an extension changes its own
	jids    []wire.JID
}

// memos holds a memo for each root in a transaction, until that is garbage.
type memos struct{ byRoot sync.Map }

func (ms *memos) of(tx *pubsub.Tx) *memo {
	root := tx.Node("")
	key := weak.Make(root)
	if m, ok := ms.byRoot.Load(key); ok {
		return m.(*memo)
	}
	m := &memo{map[string][]wire.JID{}, map[string]readers{}, map[*pubsub.Change]viewers{}}
	ms.byRoot.Store(key, m)
	runtime.AddCleanup(root, func(key weak.Pointer[pubsub.Tx]) { ms.byRoot.Delete(key) }, key)
	return m
}

// forget is for when watchers come or go.
func (m *memo) forget() {
	clear(m.watchers)
	clear(m.readers)
}

// all returns the watchers of a node or of the root. The slice is shared.
func (m *memo) all(tx *pubsub.Tx) []wire.JID {
	all, ok := m.watchers[tx.Key().Node]
	if !ok {
		all = watchers(tx, "")
		m.watchers[tx.Key().Node] = all
	}
	return all
}

// reading returns those of them who may read the node.
func (m *memo) reading(tx *pubsub.Tx) []wire.JID {
	r := m.readers[tx.Key().Node]
	if r.config != tx.Config() || r.horizon != tx.Horizon() {
		r = readers{tx.Config(), tx.Horizon(), filter(m.all(tx), func(j wire.JID) bool { return tx.Authorize(j, pubsub.ActionRetrieve) == nil })}
		m.readers[tx.Key().Node] = r
	}
	return r.jids
}
