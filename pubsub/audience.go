package pubsub

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// cachedAudience is who receives a node's events, at one version of its subscriptions.
type cachedAudience struct {
	version uint64
	jids    []wire.JID
}

// subscribers returns the JIDs whose subscriptions receive events. The slice is shared.
func (tx *Tx) subscribers() []wire.JID {
	if tx.state.Subscribers == 0 {
		return nil
	}
	if cached, ok := tx.svc.audiences.Get(tx.key); ok && cached.version == tx.state.Audience {
		return cached.jids
	}
	var jids []wire.JID
	for sub := range tx.Subscriptions() {
		if sub.Receives() {
			jids = append(jids, sub.JID)
		}
	}
	jids = slices.Clip(jids)
	if tx.batch.err == nil {
		tx.svc.audiences.Add(tx.key, cachedAudience{tx.state.Audience, jids})
	}
	return jids
}

// audience returns who is told of a change to the node.
//
// A subscription is ended in the transaction that takes its access away, so the
// subscribers need no check here, except against what changes without one: rosters, and
// the extensions' own rules.
func (tx *Tx) audience(c *Change) []wire.JID {
	to := tx.subscribers()
	followsRoster := tx.Config().followsRoster()
	barred := func(j wire.JID) bool {
		return (followsRoster && tx.permit(j, ActionSubscribe) != nil) || tx.consult(j, ActionSubscribe) != nil
	}
	if slices.ContainsFunc(to, barred) {
		to = slices.DeleteFunc(slices.Clone(to), barred)
	}
	if tx.personal() {
		to = tx.withInterested(to)
	}
	if c.Kind == Delete {
		tx.svc.audiences.Remove(tx.key)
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
