package pubsub

import (
	"errors"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Submit is [Tx.Change] on behalf of c.Actor, who must be allowed what the change does.
// Every write that an entity asks for goes through it, so that the same effect gets the
// same answer whichever request had it.
//
// An item that is hidden from the Actor cannot be removed or replaced, and a Retract that
// names one is answered as if it were missing. The Actor's own items are never hidden from
// this. A Subscribe is made pending where the node demands approval, and a Retract is
// announced where the node has pubsub#notify_retract.
func (tx *Tx) Submit(c *Change) error {
	if err := c.askable(); err != nil {
		return err
	}
	if c.Actor.IsZero() {
		return errors.New("pubsub: a submitted change needs an Actor")
	}
	if err := tx.admit(c); err != nil {
		return err
	}
	c.submitted = true
	c.Notify = c.Notify || (c.Kind == Retract && !c.declined && tx.Config().NotifyRetract)
	return tx.change(c)
}

// admit decides what depends on the node alone. What depends on an item is decided once
// the change has read it.
func (tx *Tx) admit(c *Change) error {
	switch c.Kind {
	case Create:
		return tx.Authorize(c.Actor, ActionCreate)
	case Publish:
		return tx.Authorize(c.Actor, ActionPublish)
	case Retract:
		return nil
	case Delete:
		if tx.standing(c.Actor) == Owner {
			tx.deletedBy = tx.batch.job
		}
	case Purge:
		return tx.admitPurge(c.Actor)
	case Subscribe:
		return tx.admitSubscribe(c)
	case Unsubscribe:
		if c.Subscription.JID.Bare() == c.Actor.Bare() {
			return nil // even without access
		}
	}
	return tx.Authorize(c.Actor, ActionManage)
}

func (tx *Tx) may(entity wire.JID, action Action) bool { return tx.Authorize(entity, action) == nil }

func (tx *Tx) admitSubscribe(c *Change) error {
	sub := &c.Subscription
	old, again := tx.Subscription(sub.JID)
	if sub.JID.Bare() != c.Actor.Bare() {
		if err := tx.Authorize(c.Actor, ActionManage); err != nil {
			return err
		}
		if again && old.Pending == sub.Pending {
			return nil // only its options change
		}
		return tx.Authorize(sub.JID, ActionSubscribe)
	}
	if again {
		sub.Pending = old.Pending && (sub.Pending || tx.needsApproval(sub.JID))
		return nil
	}
	if err := tx.Authorize(c.Actor, ActionSubscribe); err != nil {
		return err
	}
	if !tx.Config().subscribable && !tx.may(c.Actor, ActionRetract) { // owners and publishers always may
		return errUnsupported("subscribe", "this node takes no subscriptions")
	}
	sub.Pending = sub.Pending || tx.needsApproval(sub.JID)
	return nil
}

// admitPurge lets through an owner, and whoever may remove every item.
func (tx *Tx) admitPurge(actor wire.JID) error {
	if tx.may(actor, ActionManage) {
		return nil
	}
	if err := tx.Authorize(actor, ActionRetract); err != nil || !tx.Traits().Filtered || tx.keeps() {
		return err
	}
	for it := range tx.Items(ItemQuery{NoPayload: true}) {
		if err := tx.admitSweep(actor, it); err != nil {
			return err
		}
	}
	return nil
}

// admitSweep keeps an actor from destroying in passing what it may not know of.
func (tx *Tx) admitSweep(actor wire.JID, it Item) error {
	if it.Publisher == actor.Bare() || tx.sees(actor, it) || tx.may(actor, ActionManage) {
		return nil
	}
	return errForbidden("that would remove an item that you may not see")
}

// admitReplace decides whether a Publish may take the place of an item.
func (tx *Tx) admitReplace(c *Change, old Item) error {
	if !c.Actor.IsZero() && old.Publisher == c.Actor.Bare() {
		return nil
	}
	if err := tx.checkKept(c); err != nil || !c.submitted {
		return err
	}
	if tx.Config().replaceOwn && !tx.may(c.Actor, ActionRetract) && !tx.vouchedFor(c.Actor, old) {
		return errForbidden("you may replace only your own items")
	}
	return tx.admitSweep(c.Actor, old)
}

// admitRemoval decides whether a Retract may remove the item with an id. It is zero if there
// is none.
func (tx *Tx) admitRemoval(c *Change, id string, it Item) error {
	exists := it.ID != ""
	if c.Removal == Relabelled || (exists && tx.vouchedFor(c.Actor, it)) {
		return nil
	}
	if c.submitted {
		if err := tx.Authorize(c.Actor, ActionPublish); err != nil {
			return err
		}
	}
	if err := tx.checkKept(c); err != nil {
		return err
	}
	if exists && (!c.submitted || it.Publisher == c.Actor.Bare()) {
		return nil
	}
	if !c.submitted {
		return errNoItem(id)
	}
	// One who cannot read the node is not told which ids it holds.
	others := tx.may(c.Actor, ActionRetract)
	if others || tx.may(c.Actor, ActionRetrieve) {
		mending := it.Damaged && tx.may(c.Actor, ActionManage)
		if !exists || (c.Removal == Named && !mending && !tx.sees(c.Actor, it)) {
			return errNoItem(id)
		}
	}
	if !others {
		return errForbidden("you may retract only your own items")
	}
	return tx.admitSweep(c.Actor, it)
}

// vouchedFor says whether an extension lets an entity remove an item that it sees.
func (tx *Tx) vouchedFor(entity wire.JID, it Item) bool {
	for i := range tx.svc.extensions {
		if hook := tx.svc.extensions[i].MayRemove; hook != nil && !entity.IsZero() && hook(tx, entity, it) {
			return tx.sees(entity, it)
		}
	}
	return false
}
