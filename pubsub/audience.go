package pubsub

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// audienceKey names one version of a node's subscriptions.
type audienceKey struct {
	node    NodeKey
	version uint64
}

// subscribers returns the JIDs whose subscriptions receive events. The slice is shared.
func (tx *Tx) subscribers() []wire.JID {
	if tx.state.subscribers == 0 {
		return nil
	}
	key := audienceKey{tx.key, tx.state.audience}
	jids, ok := tx.svc.audiences.Get(key)
	if ok {
		return jids
	}
	for sub := range tx.Subscriptions() {
		if sub.Receives() {
			jids = append(jids, sub.JID)
		}
	}
	jids = slices.Clip(jids)
	if tx.batch.err == nil {
		tx.svc.audiences.Add(key, jids)
	}
	return jids
}

// audience returns who is told of a change to the node.
//
// A subscription is ended in the transaction that takes its access away, so the
// subscribers need no check here, except under the models that follow a roster.
func (tx *Tx) audience(c *Change) []wire.JID {
	to := tx.subscribers()
	if tx.Config().followsRoster() {
		to = slices.DeleteFunc(slices.Clone(to), func(j wire.JID) bool { return tx.permit(j, ActionSubscribe) != nil })
	}
	if tx.personal() {
		to = tx.withInterested(to)
	}
	if c.Kind == Delete {
		to = slices.Clone(to)
		for sub := range tx.Subscriptions() {
			if sub.Pending {
				to = append(to, sub.JID)
			}
		}
	}
	return tx.route(c, to)
}

func (tx *Tx) route(c *Change, to []wire.JID) []wire.JID {
	for i := range tx.svc.extensions {
		if hook := tx.svc.extensions[i].Route; hook != nil {
			to = hook(tx, c, to)
		}
	}
	return to
}
