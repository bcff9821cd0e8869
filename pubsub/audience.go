package pubsub

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/internal/sched"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// cachedAudience is who receives a node's events, at one version of its subscriptions.
type cachedAudience struct {
	version uint64
	jids    []wire.JID
	shows   map[wire.JID][]string // of those who have chosen any
	pending []wire.JID
}

// subscribers returns the JIDs whose subscriptions receive events now. The slice is shared.
func (tx *Tx) subscribers() []wire.JID {
	if tx.state.Subscribers == 0 {
		return nil
	}
	a, presenceOnly := tx.subscribersAtAll(), tx.Config().presenceOnly
	if a.shows == nil && !presenceOnly {
		return a.jids
	}
	return slices.DeleteFunc(slices.Clone(a.jids), func(jid wire.JID) bool {
		return (presenceOnly || a.shows[jid] != nil) && !tx.awaited(jid, a.shows[jid])
	})
}

func (tx *Tx) subscribersAtAll() cachedAudience {
	if cached, ok := tx.svc.audiences.Get(tx.key); ok && cached.version == tx.state.Audience {
		return cached
	}
	if j := tx.batch.job; tx.state.Subscribers > sched.Turn && j.op != opView && !j.warmed && tx.batch.err == nil {
		j.warm = &tx.key
		tx.batch.fail(errLong)
	}
	a := cachedAudience{version: tx.state.Audience}
	for sub := range tx.Subscriptions() {
		if sub.Pending {
			a.pending = append(a.pending, sub.JID)
		}
		if !sub.Receives() {
			continue
		}
		a.jids = append(a.jids, sub.JID)
		if shows := sub.Options[optionShow]; len(shows) > 0 {
			if a.shows == nil {
				a.shows = map[wire.JID][]string{}
			}
			a.shows[sub.JID] = shows
		}
	}
	a.jids = slices.Clip(a.jids)
	if tx.batch.err == nil {
		tx.svc.audiences.Add(tx.key, a)
	}
	return a
}

// audience returns who is told of a change to the node.
//
// A subscription is ended in the transaction that takes its access away, so the
// subscribers need no check here, except against what changes without one: rosters, and
// the extensions' own rules.
func (tx *Tx) audience(c *Change) []wire.JID {
	to, unchecked := tx.subscribers(), tx.Config().followsRoster() || tx.chores()&record.ChoreReview != 0
	barred := func(j wire.JID) bool {
		return (unchecked && tx.permit(j, ActionSubscribe) != nil) || tx.consult(j, ActionSubscribe) != nil
	}
	if slices.ContainsFunc(to, barred) {
		to = slices.DeleteFunc(slices.Clone(to), barred)
	}
	if tx.personal() {
		to = tx.withInterested(to)
	}
	if c.Kind == Delete {
		to = slices.Concat(to, tx.subscribersAtAll().pending)
		tx.svc.audiences.Remove(tx.key)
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
