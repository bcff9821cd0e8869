package pubsub

import (
	"iter"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// SubscriptionsAfter is [Tx.Subscriptions] for those that follow a JID, or all for the zero
// JID. With it a walk goes on in a later turn.
func (tx *Tx) SubscriptionsAfter(jid wire.JID) iter.Seq[Subscription] {
	return tx.scanSubscriptions(RecordQuery{From: jid.String() + "\x00"})
}
