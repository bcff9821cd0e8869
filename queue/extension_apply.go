package queue

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue/internal/ledger"
)

func (e extension) apply(tx *pubsub.Tx, c *pubsub.Change) error {
	on := isQueue(tx)
	if c.Kind == pubsub.Configure && on != c.Previous.Values.Bool(FieldQueue) {
		tx.ResetHistory() // readers now see other items
		if !on {
			return ledger.Open(tx, e.rules).Drop()
		}
		return ledger.Open(tx, e.rules).Begin().Settle()
	}
	// A job that gets another label keeps its record, for the Publish that follows.
	if !on || c.Removal == pubsub.Relabelled {
		return nil
	}
	l := ledger.Open(tx, e.rules) // which check has synced
	switch sub := c.Subscription; c.Kind {
	case pubsub.Publish:
		if err := published(tx, l, c); err != nil {
			return err
		}
	case pubsub.Retract, pubsub.Evict, pubsub.Expire:
		removed(tx, l, c)
	case pubsub.Purge:
		l.Clear()
	case pubsub.Delete:
		return l.Abandon()
	case pubsub.Subscribe:
		l.Enrol(sub)
	case pubsub.Unsubscribe:
		// To leave is no loss of access, even where only subscribers have it.
		approved := c.Actor.Bare() == sub.JID.Bare() && needsApproval(tx, sub.JID)
		if !l.Dismiss(sub.JID, approved) {
			return l.Save()
		}
	case pubsub.Affiliate:
		if followsRoster(tx) {
			l.Review() // an owner's contacts come and go with it
		} else {
			l.ReviewEntity(c.Entity)
		}
	case pubsub.Configure:
		l.Review()
	}
	if (c.Origin != "" && c.Origin != name) || (c.Kind != pubsub.Publish && tx.Spent()) {
		return l.SettleSoon() // this may be one of several changes, as in an image or a list of members
	}
	return l.Settle()
}

// published takes in new items. One that replaces a job starts afresh, except that
// its attempt numbers go on.
func published(tx *pubsub.Tx, l *ledger.Ledger, c *pubsub.Change) error {
	at, err := notBefore(tx, c.Options)
	if err != nil {
		return err
	}
	for _, it := range c.Items {
		old, _ := l.Job(it.ID)
		lock := lockOf(old.Lock).Revive()
		if at.After(tx.Now()) {
			lock.State, lock.Until = Delayed, at
		}
		l.Admit(old, it, lock.stored())
	}
	return nil
}

// removed lets go of items. A holder gets a retract event only for its own delete, so
// that it can take the event for a confirmation.
func removed(tx *pubsub.Tx, l *ledger.Ledger, c *pubsub.Change) {
	for i, it := range c.Items {
		j, recorded := l.Job(it.ID)
		if !recorded {
			continue
		}
		if c.Kind == pubsub.Retract && c.Removal == pubsub.Named && lockOf(j.Lock).HeldBy(c.Actor) {
			one := c
			if len(c.Items) > 1 {
				one = new(*c)
				one.Items = slices.Clip(c.Items[i : i+1])
			}
			announce(tx, j, one, 0)
		} else {
			l.Revoke(j)
		}
		l.Forget(j)
	}
}

// gone unsubscribes a worker that has left, and releases its jobs. A bare JID leaves
// with the resource that subscribed it, and not with the account's others.
func (e extension) gone(tx *pubsub.Tx, entity wire.JID) error {
	if !isQueue(tx) {
		return nil
	}
	left := []wire.JID{entity}
	if !entity.IsBare() && ledger.Resource(tx, entity.Bare()) == entity {
		// One without credit was made anew while the extension was off, by any resource.
		if sub, ok := tx.Subscription(entity.Bare()); !ok || sub.Options.Has(FieldRequests) {
			left = append(left, entity.Bare())
		}
	}
	for _, jid := range left {
		if sub, ok := tx.Subscription(jid); ok {
			if err := tx.Submit(&pubsub.Change{Kind: pubsub.Unsubscribe, Actor: entity, Origin: name, Subscription: sub}); err != nil {
				return err
			}
		}
	}
	l := ledger.Open(tx, e.rules).Sync()
	for _, jid := range left {
		l.Release(jid)
	}
	return l.Settle()
}

// review follows a restart after which others may have access. The jobs go out in a
// wake-up, since the node may be in the middle of a change.
func (e extension) review(tx *pubsub.Tx) error {
	if !isQueue(tx) {
		return nil
	}
	l := ledger.Open(tx, e.rules).Sync()
	l.Review()
	return l.SettleSoon()
}

func (e extension) due(tx *pubsub.Tx) error {
	if !isQueue(tx) {
		if l := ledger.Open(tx, e.rules); l.Working() {
			return l.WindDown()
		}
		return nil
	}
	l := ledger.Open(tx, e.rules).Sync()
	if tx.ClockWentBack() {
		l.Rewind(latestEnd(tx))
	}
	l.Advance()
	return l.Settle()
}

func (e extension) verify(tx *pubsub.Tx, mend bool) {
	switch {
	case !isQueue(tx):
	case mend:
		_ = ledger.Open(tx, e.rules).Rebuild().Save()
	default:
		ledger.Open(tx, e.rules).Verify()
	}
}
