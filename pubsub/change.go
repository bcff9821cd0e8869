package pubsub

import (
	"fmt"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// ChangeKind says what a [Change] does.
type ChangeKind int

// The kinds of [Change], each with the fields that it needs.
const (
	Create      ChangeKind = iota + 1 // Options: what differs from the defaults; Actor becomes the owner
	Configure                         // Options: what changes
	Delete                            // Redirect, optionally
	Publish                           // Items: ID (or one is made), Payload and Label
	Retract                           // Items: ID
	Purge                             // nothing more
	Subscribe                         // Subscription: a new one, or a new state or options
	Unsubscribe                       // Subscription: JID
	Affiliate                         // Entity and Affiliation

	// Only the service makes these.
	Evict    // Items, which max_items leaves no room for
	Expire   // Items, which have outlived item_expire
	LastItem // Items: the newest, sent again; it changes nothing, so only Route and Decorate see it
)

// Removal says how a Retract came by its items.
type Removal int

// The kinds of [Removal].
const (
	Named      Removal = iota // the Actor named them
	Swept                     // they go with something else that the Actor asked for, so no error names them
	Relabelled                // each is about to be published again under another label; only the service makes this
)

// Change is one change to a node. Every write to items, configuration and members
// is one, whether a request, the service or an extension makes it.
type Change struct {
	// Kind says which of the other fields count.
	Kind ChangeKind
	// Actor is who asked for the change, or zero.
	Actor wire.JID
	// Origin is the name of the extension that makes the change, so that its hooks
	// can tell; empty for the service's own.
	Origin string

	// Items are those written or removed. Once that is done each has its own new
	// Revision, and a removed one is a tombstone as in [Tx.Removals].
	Items []Item
	// Removal says how a Retract came by its Items.
	Removal Removal
	// Replaced is set for the hooks of a Publish that overwrites: at the index of each
	// item, the one that it replaces, or a zero Item. An item whose label changes is
	// retracted first, so by Apply it replaces nothing. Of these, and of the Items of a
	// Retract, only the first MiB have their payloads; a Check can read more with [Tx.Item].
	Replaced []Item
	// Options are configuration values or, for Publish and Retract, those
	// publish-options that extensions claimed.
	Options Values
	// Notify says whether subscribers hear of a removal of items or of a new
	// configuration. Other changes are always announced.
	Notify bool

	// Config is set for the hooks of Create and Configure: the new configuration.
	// Previous is the one that it replaces, or nil.
	Config, Previous *Config
	// Redirect is the URI that takes a deleted node's place.
	Redirect string

	// Subscription is the one made, altered or ended.
	Subscription Subscription
	// Amends says that the Actor of a Subscribe did not ask to subscribe, first or again,
	// but sets options, approves, or manages the node's subscriptions.
	Amends bool
	// Entity is the bare JID that gets Affiliation.
	Entity      wire.JID
	Affiliation Affiliation

	demanded     bool         // the request said to notify, which overrules the node
	declined     bool         // it said not to
	submitted    bool         // so the Actor must be allowed it
	subscription Subscription // as it was
	affiliation  Affiliation  // as it was
}

// Change makes a change: it validates c against the node and the limits, runs every
// [Extension.Check], writes, runs every [Extension.Apply] and notifies. It completes
// c on the way. It keeps the node's promises, such as [Traits.Keeps], but does not ask
// whether the Actor is allowed to: for what an entity asks for, use [Tx.Submit].
//
// A caller may go on after an error that came before any write. After any other
// error the request fails.
func (tx *Tx) Change(c *Change) error {
	if err := c.askable(); err != nil {
		return err
	}
	c.submitted = false
	return tx.change(c)
}

func (c *Change) askable() error {
	if c.Kind < Create || c.Kind > Affiliate || (c.Removal != Named && c.Removal != Swept) {
		return fmt.Errorf("pubsub: this change of kind %d is one that only the service makes", c.Kind)
	}
	return nil
}

// steps is what the service itself does for one kind of change. Prepare writes
// nothing, and settle makes the changes that follow from this one.
type steps struct {
	prepare, write func(*Tx, *Change) error
	announce       func(*Tx, *Change)
	settle         func(*Tx, *Change) error
}

func stepsOf(kind ChangeKind) steps {
	switch kind {
	case Create:
		return steps{prepare: prepareCreate, write: writeCreate, settle: settlePurgeOffline}
	case Configure:
		return steps{prepareConfigure, writeConfigure, announceConfiguration, settleConfigure}
	case Delete:
		return steps{prepareDelete, writeDelete, announceNode, settleDelete}
	case Publish:
		return steps{preparePublish, writePublish, announceItems, settlePublish}
	case Retract:
		return steps{prepare: prepareRetract, write: writeRemoval, announce: announceItems}
	case Purge:
		return steps{prepare: (*Tx).checkKept, write: writePurge, announce: announceNode}
	case Subscribe:
		return steps{prepareSubscribe, writeSubscription, announceSubscription, settleSubscribe}
	case Unsubscribe:
		return steps{prepare: prepareUnsubscribe, write: writeSubscription, announce: announceSubscription}
	case Affiliate:
		return steps{prepare: prepareAffiliate, write: writeAffiliation, settle: settleAffiliate}
	default:
		return steps{write: writeRemoval, announce: announceItems}
	}
}

func (tx *Tx) change(c *Change) error {
	b, steps := tx.batch, stepsOf(c.Kind)
	if !tx.need(true) {
		return b.err
	}
	switch {
	case tx.key.Node == "":
		return errNodeRequired()
	case !tx.exists && c.Kind != Create:
		return errNoNode()
	case c.Kind == Delete:
		tx.deletedBy = b.job
	}
	if err := tx.refuseDamaged(); err != nil {
		return err
	}
	if err := tx.clearWay(c.Kind); err != nil {
		return err
	}
	if err := tx.prepareWrite(); err != nil {
		return err
	}
	if steps.prepare != nil {
		if err := steps.prepare(tx, c); err != nil {
			return err
		}
	}
	for i := range tx.svc.extensions {
		if check := tx.svc.extensions[i].Check; check != nil {
			if err := check(tx, c); err != nil {
				return err
			}
		}
	}
	if err := tx.carryOut(c, steps); err != nil {
		b.fail(err)
	}
	tx.noteGrowth(c)
	return b.err
}

func (tx *Tx) carryOut(c *Change, steps steps) error {
	if err := steps.write(tx, c); err != nil || tx.batch.err != nil {
		return err
	}
	j := tx.batch.job
	mark := len(j.deliveries)
	for i := range tx.svc.extensions {
		if apply := tx.svc.extensions[i].Apply; apply != nil {
			if err := apply(tx, c); err != nil {
				return err
			}
		}
	}
	if c.Config != nil && tx.exists { // the hooks may now hide or keep items
		if err := tx.reconcile(); err != nil {
			return err
		}
	}
	if steps.announce != nil {
		// What the hooks sent follows from this change, so it goes out after it.
		var room [2]delivery
		later := append(room[:0], j.deliveries[mark:]...)
		j.deliveries = j.deliveries[:mark]
		steps.announce(tx, c)
		j.deliveries = append(j.deliveries, later...)
	}
	if steps.settle != nil {
		return steps.settle(tx, c)
	}
	return nil
}
