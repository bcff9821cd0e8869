package pubsub

import (
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Limits, administrators and the set of extensions all change under stored data. So a node
// stores the terms on which it was last served, and is reconciled with the present ones
// before it is written or its past is read.

// terms is what a node's readers and writers rely on, beyond its configuration.
type terms struct {
	view   uint64 // a digest of whatever decides which items a reader sees
	admins uint64
	keeper string // the extension by whose [Traits.Keeps] the node drops no item
}

// The first release stored no terms, so its queues are known by their configuration.
const firstQueueField, firstQueueKeeper = "{" + wire.NSPubSubX + "}queue", "queue"

func (tx *Tx) terms() terms {
	if tx.key.Node == "" {
		return terms{view: tx.svc.directoryDigest}
	}
	t := terms{view: record.PlainView, keeper: tx.state.Keeper}
	if tx.state.View == 0 && tx.Config().Values.Bool(firstQueueField) {
		t.keeper = firstQueueKeeper
	}
	if !tx.personal() {
		t.admins = tx.svc.adminsDigest
	}
	if tx.labelsUnclaimed() {
		t.view += record.Digest("") + t.admins // who see the labelled items
	}
	for i := range tx.svc.extensions {
		e := &tx.svc.extensions[i]
		traits := e.traits(tx)
		if traits.Filtered || traits.Unsteady || (e.Traits == nil && e.Authorize != nil) {
			t.view += record.Digest(e.Name, e.Scheme) // a sum, since their order does not matter
		}
		if traits.Keeps {
			t.keeper = e.Name
		} else if t.keeper == e.Name {
			t.keeper = ""
		}
	}
	return t
}

// prepareWrite reconciles a node once in a batch.
func (tx *Tx) prepareWrite() error {
	if tx.reconciled || !tx.exists || tx.damaged() {
		return nil
	}
	return tx.reconcile()
}

// reconcile brings a node in line with the present terms.
func (tx *Tx) reconcile() error {
	s, now := &tx.state, tx.terms()
	was := terms{s.View, s.Admins, s.Keeper}
	if was != now && !tx.edit() {
		return tx.batch.err
	}
	if tx.reconciled = true; was == now {
		return nil
	}
	// The first release stored no terms. Its nodes keep their history.
	if was.view != now.view && was.view != 0 {
		tx.resetHistory()
	}
	s.View, s.Admins, s.Keeper = now.view, now.admins, now.keeper
	if was.admins != now.admins {
		s.AdminsSince = s.Revision
	}
	if was.keeper != now.keeper && now.keeper == "" && tx.Config().ItemExpire > 0 {
		tx.WakeAt(tx.Now())
	}
	if was.view == now.view && was.admins == now.admins {
		return tx.batch.err
	}
	// An administrator's subscription may have rested on that alone.
	if cfg := tx.Config(); (was.view == 0 && cfg.AccessModel == AccessWhitelist) || (was.admins != 0 && was.admins != now.admins && !cfg.followsRoster()) {
		if err := tx.reviewAll(0); err != nil {
			return err
		}
	}
	return tx.reviewExtensions()
}

// reviewExtensions tells the extensions that entities may have lost or gained access.
func (tx *Tx) reviewExtensions() error {
	for i := range tx.svc.extensions {
		if hook := tx.svc.extensions[i].Review; hook != nil && tx.exists {
			if err := hook(tx); err != nil {
				return err
			}
		}
	}
	return tx.batch.err
}

// adoptTerms is reconcile for a node that has just come into being.
func (tx *Tx) adoptTerms() {
	t := tx.terms()
	tx.state.View, tx.state.Admins, tx.state.Keeper, tx.reconciled = t.view, t.admins, t.keeper, true
}

// keeps says whether the node has promised to drop no item.
func (tx *Tx) keeps() bool { return tx.state.Keeper != "" }

// orphaned says whether it did so for an extension that is switched off.
func (tx *Tx) orphaned() bool {
	return tx.keeps() && !slices.ContainsFunc(tx.svc.extensions, func(e Extension) bool { return e.Name == tx.state.Keeper })
}

// keeperPoll is how soon an extension that is switched on again hears of a node that it keeps.
const keeperPoll = 10 * time.Second

// awaitKeeper keeps an orphaned node due, since nothing else would wake it once its keeper is back.
func (tx *Tx) awaitKeeper() {
	if tx.orphaned() && tx.Len() > 0 {
		tx.WakeAt(tx.Now().Add(keeperPoll))
	}
}

// evicts says whether a full node makes room, and does not refuse.
func (tx *Tx) evicts() bool { return tx.Config().whenFull != fullReject && !tx.keeps() }

// Capacity is the number of items past which the node evicts. That is [Config.MaxItems],
// except that a node which never evicts may hold more if the service's limit was lowered.
func (tx *Tx) Capacity() int {
	if tx.evicts() {
		return tx.Config().MaxItems
	}
	return max(tx.Config().MaxItems, tx.Len())
}

// keptError refuses a change that would take items from a node that keeps them.
type keptError struct{ refusal *wire.Error }

func (e keptError) Error() string { return e.refusal.Error() }
func (e keptError) Unwrap() error { return e.refusal }

// checkKept lets a change take items from a node that keeps them only if it is an owner's, or
// the host's own. It holds whether or not the change was submitted.
func (tx *Tx) checkKept(c *Change) error {
	switch {
	case !tx.keeps():
	case c.Actor.IsZero() && c.Origin == "" && tx.batch.job.op == opUpdate:
	case c.Actor.IsZero() || !tx.may(c.Actor, ActionManage):
		return keptError{errForbidden("this node drops no item, so only its owner may do that")}
	}
	return nil
}

// checkCapacity refuses a configuration under which the node would have to break a promise.
// One that an extension made is that extension's to judge, unless it is switched off.
func (tx *Tx) checkCapacity(c *Change) error {
	cfg, old := c.Config, c.Previous
	orphaned := tx.orphaned()
	if orphaned && (!cfg.Persistent || (cfg.ItemExpire != 0 && cfg.ItemExpire != old.ItemExpire)) {
		return errNotAcceptable("the node must keep its items for the extension %s, which is switched off", tx.state.Keeper)
	}
	// A node that a lowered limit has left too full can still be configured in other ways.
	tightened := cfg.MaxItems < old.MaxItems || (cfg.whenFull == fullReject && tx.evicts())
	if cfg.Persistent && (orphaned || cfg.whenFull == fullReject) && tightened && tx.Len() > cfg.MaxItems {
		return errNotAcceptable("the node has %d items and may not evict any, so max_items cannot be %d", tx.Len(), cfg.MaxItems)
	}
	return nil
}
