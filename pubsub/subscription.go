package pubsub

import (
	"cmp"
	"iter"
	"math/rand/v2"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Subscription is one JID's subscription to a node. A JID has at most one.
type Subscription struct {
	// JID is bare or full, as it subscribed.
	JID wire.JID
	// Pending says that an owner has yet to approve it.
	Pending bool
	// Options are those that the subscriber set.
	Options Values

	exists bool
	payer  wire.JID // who made it for another
}

// paidBy returns against whose limits it counts. An owner must not use up another's.
func (s Subscription) paidBy() wire.JID { return cmp.Or(s.payer, s.JID.Bare()) }

// The names of the subscription states.
const (
	stateNone       = "none"
	statePending    = "pending"
	stateSubscribed = "subscribed"
)

const (
	optionDeliver = "pubsub#deliver"
	optionExpire  = "pubsub#expire"
	optionShow    = "pubsub#show-values"
)

func coreSubscriptionFields() schema {
	return schema{
		{Var: optionDeliver, Type: wire.FieldBoolean, Default: "1", Label: "Deliver notifications"},
		{Var: optionExpire, Options: []string{"presence"}, Label: "Set to 'presence' to unsubscribe on going offline"},
		{Var: optionShow, Type: wire.FieldListMulti, Options: showValues(), Label: "Deliver only in these states of presence"},
	}
}

func (s Subscription) state() string {
	switch {
	case !s.exists:
		return stateNone
	case s.Pending:
		return statePending
	default:
		return stateSubscribed
	}
}

// Receives says whether the subscription is approved and its delivery is on.
func (s Subscription) Receives() bool {
	return !s.Pending && (!s.Options.Has(optionDeliver) || s.Options.Bool(optionDeliver))
}

// Subscription returns the subscription of exactly that JID.
func (tx *Tx) Subscription(jid wire.JID) (Subscription, bool) {
	value, ok := tx.space(record.Subscriptions).Get(jid.String())
	if !ok {
		return Subscription{JID: jid}, false
	}
	return tx.decodeSubscription(jid.String(), value), true
}

// Subscriptions yields all the node's subscriptions, in the order of their JIDs.
func (tx *Tx) Subscriptions() iter.Seq[Subscription] { return tx.scanSubscriptions(RecordQuery{}) }

// SubscriptionsVersion changes whenever a subscription is made, altered or ended. By it
// an extension can tell that what it derived from them still holds. It has no order.
func (tx *Tx) SubscriptionsVersion() uint64 { return tx.state.Audience }

// reviewEntity reviews the subscriptions of an entity's bare JID and of all its resources.
func (tx *Tx) reviewEntity(entity wire.JID) error {
	if sub, ok := tx.Subscription(entity.Bare()); ok {
		if err := tx.review(sub); err != nil {
			return err
		}
	}
	for sub := range tx.scanSubscriptions(Prefix(entity.Bare().String() + "/")) {
		if tx.Spent() {
			return tx.reviewAll(0)
		}
		if err := tx.review(sub); err != nil {
			return err
		}
	}
	return nil
}

func (tx *Tx) scanSubscriptions(q RecordQuery) iter.Seq[Subscription] {
	return func(yield func(Subscription) bool) {
		for key, value := range tx.space(record.Subscriptions).Scan(q) {
			if !yield(tx.decodeSubscription(key, value)) {
				return
			}
		}
	}
}

func (tx *Tx) decodeSubscription(key, value string) Subscription {
	stored, err := record.DecodeSubscription(value)
	if err != nil || (stored.State != stateSubscribed && stored.State != statePending) {
		tx.reportRecord(record.Subscriptions, key, value)
		stored = record.Subscription{State: statePending}
	}
	return Subscription{JID: tx.storedJID(key), Pending: stored.State == statePending, Options: stored.Options, exists: true, payer: tx.svc.spell(stored.Payer)}
}

// subscribed says whether any JID of an entity has an approved subscription.
func (tx *Tx) subscribed(entity wire.JID) bool {
	if sub, ok := tx.Subscription(entity.Bare()); ok && !sub.Pending {
		return true
	}
	// The first resource is enough unless it is pending.
	q := Prefix(entity.Bare().String() + "/")
	for _, q.Limit = range [...]int{1, 0} {
		found := false
		for sub := range tx.scanSubscriptions(q) {
			if found = true; !sub.Pending {
				return true
			}
		}
		if !found {
			break
		}
	}
	return false
}

// covering returns the subscriptions whose messages may reach a JID: its own, and its
// bare JID's.
func (tx *Tx) covering(jid wire.JID) (subs []Subscription) {
	for _, j := range slices.Compact([]wire.JID{jid.Bare(), jid}) {
		if sub, ok := tx.Subscription(j); ok {
			subs = append(subs, sub)
		}
	}
	return subs
}

func prepareSubscribe(tx *Tx, c *Change) (err error) {
	sub, limit := &c.Subscription, tx.svc.limits.SubscriptionsPerEntity
	if sub.JID.IsZero() || len(sub.JID.String()) > maxAddress {
		return errBadRequest("invalid-jid", "the subscriber's address must be from 1 to %d bytes", maxAddress)
	}
	c.subscription, _ = tx.Subscription(sub.JID)
	if sub.payer = c.subscription.payer; !c.subscription.exists && c.Actor.Bare() != sub.JID.Bare() {
		sub.payer = c.Actor.Bare()
	}
	if !c.subscription.exists && tx.quota(record.QuotaSubscriptions, sub.paidBy(), 0) >= limit {
		return refuse(wire.Wait, wire.PolicyViolation, "too-many-subscriptions", "the number of subscriptions per entity is limited to %d", limit)
	}
	sub.exists = true
	if sub.Options, err = tx.svc.subscriptionFields.merge(c.subscription.Options, sub.Options); err != nil {
		return errBadRequest("invalid-options", "%v", err)
	}
	return nil
}

func prepareUnsubscribe(tx *Tx, c *Change) error {
	var ok bool
	if c.subscription, ok = tx.Subscription(c.Subscription.JID); !ok {
		return errNotSubscribed(wire.Cancel)
	}
	c.Subscription = c.subscription
	c.Subscription.exists = false
	return nil
}

func writeSubscription(tx *Tx, c *Change) error {
	old, sub := c.subscription, c.Subscription
	if old.state() == sub.state() || tx.Config().followsRoster() {
		tx.setSubscription(old, sub) // which gives no access, and takes none away
	} else {
		tx.alterStanding(sub.JID, func() { tx.setSubscription(old, sub) })
	}
	return nil
}

func (tx *Tx) setSubscription(old, sub Subscription) {
	tx.indexSubscription(old, sub)
	if !tx.edit() {
		return
	}
	if sub.exists {
		tx.space(record.Subscriptions).Put(sub.JID.String(), record.Subscription{State: sub.state(), Options: sub.Options, Payer: sub.payer}.Encode())
	} else {
		tx.space(record.Subscriptions).Delete(sub.JID.String())
	}
	if old.state() == stateSubscribed {
		tx.state.Subscribers--
	}
	if sub.state() == stateSubscribed {
		tx.state.Subscribers++
	}
	tx.state.Audience = rand.Uint64()
}

func settleSubscribe(tx *Tx, c *Change) error {
	switch sub := c.Subscription; {
	case sub.state() == c.subscription.state():
	case sub.Pending && c.submitted && tx.may(c.Actor, ActionManage): // an owner has just decided so
	case sub.Pending:
		tx.askApproval(sub.JID, tx.staff(Owner))
	default:
		tx.welcome(sub)
	}
	return nil
}

// welcome sends a new subscriber the last item, if the node is set to.
func (tx *Tx) welcome(sub Subscription) {
	if tx.Config().sendLast == sendNever || !sub.Receives() {
		return
	}
	to := []wire.JID{sub.JID}
	if tx.personal() {
		to = tx.withInterested(to)
	}
	for _, jid := range to {
		if sub.covers(jid) {
			tx.sendLastItem(jid)
		}
	}
}

// review ends a subscription that has lost its access, and approves one that no
// longer needs approval.
func (tx *Tx) review(sub Subscription) error {
	switch {
	case tx.Authorize(sub.JID, ActionSubscribe) != nil:
		return tx.change(&Change{Kind: Unsubscribe, Subscription: sub})
	case sub.Pending && !tx.needsApproval(sub.JID):
		return tx.change(&Change{Kind: Subscribe, Subscription: Subscription{JID: sub.JID}})
	}
	return nil
}
