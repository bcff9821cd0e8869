package pubsub

import (
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// countLife is for how long the count of a long list may be repeated.
const countLife = time.Minute

// countKey names a list as one entity sees it.
type countKey struct {
	node   NodeKey
	list   string
	viewer wire.JID
}

type knownCount struct {
	n        int
	revision uint64
	at       time.Time
}

// longCount returns the length of a long list, as walk finds it for the request's sender. To walk
// it for every page would make paging through it quadratic, so a later page repeats the last
// count, which XEP-0059 lets be approximate.
func (tx *Tx) longCount(list string, laterPage bool, walk func() *int) *int {
	key := countKey{tx.key, list, tx.batch.job.stanza.From}
	if known, ok := tx.svc.counts.Get(key); ok && tx.Now().Sub(known.at).Abs() < countLife {
		// The directory is the dearest to walk, and its revision follows what anybody sees of it.
		unchanged := list == itemList && tx.key.Node == "" && known.revision == tx.Revision() && !tx.Traits().Unsteady
		if laterPage || unchanged {
			return &known.n
		}
	}
	n := walk()
	if n != nil && tx.batch.err == nil { // or else the walk was cut short
		tx.svc.counts.Add(key, knownCount{*n, tx.Revision(), tx.Now()})
	}
	return n
}

// itemList is the name of a node's list of items, and so of the root's list of nodes.
const itemList = "items"
