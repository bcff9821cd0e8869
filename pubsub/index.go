package pubsub

import (
	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The root indexes subscriptions and affiliations by entity, and counts what each
// entity has, so that a store needs no index but the one on due times.

// indexRange selects an entity's index entries for the Tx's node, or for all nodes
// if that is the root.
func (tx *Tx) indexRange(entity wire.JID) RecordQuery {
	if tx.key.Node == "" {
		return Prefix(record.EntityKey(entity))
	}
	return Prefix(record.EntityNodeKey(entity, tx.key.Node))
}

func (tx *Tx) indexSubscription(old, sub Subscription) {
	if old.state() == sub.state() {
		return
	}
	index, key := tx.root().space(record.Subscribed), record.SubscribedKey(sub.JID, tx.key.Node)
	if !sub.exists {
		index.Delete(key)
		tx.quota(record.QuotaSubscriptions, old.paidBy(), -1)
		return
	}
	tx.noteMember(sub.JID)
	index.Put(key, record.Membership{Node: tx.key.Node, JID: sub.JID.String(), State: sub.state()}.Encode())
	if !old.exists {
		tx.quota(record.QuotaSubscriptions, sub.paidBy(), +1)
	}
}

func (tx *Tx) indexAffiliation(entity wire.JID, affiliation Affiliation) {
	index := tx.root().space(record.Affiliated)
	if affiliation == None {
		index.Delete(record.EntityNodeKey(entity, tx.key.Node))
	} else {
		tx.noteMember(entity)
		index.Put(record.EntityNodeKey(entity, tx.key.Node), record.Membership{Node: tx.key.Node, State: string(affiliation)}.Encode())
	}
}

// subscribedNodes returns the nodes to which any JID of an entity is subscribed.
func (tx *Tx) subscribedNodes(entity wire.JID) (names []string) {
	root := tx.root()
	q := root.indexRange(entity)
scan:
	for repeats := 0; ; repeats = 0 {
		for _, value := range root.space(record.Subscribed).Scan(q) {
			name := record.DecodeMembership(value).Node
			if len(names) == 0 || names[len(names)-1] != name {
				names, repeats = append(names, name), 0
			} else if repeats++; repeats == firstRead {
				// Many of its resources are subscribed here: jump to the next node.
				q.From = Prefix(record.EntityNodeKey(entity, name)).To
				continue scan
			}
		}
		return names
	}
}

// countFollower adds delta to the count of nodes whose access follows a roster, if
// cfg is such a node's.
func (tx *Tx) countFollower(cfg *Config, delta int) {
	if cfg.followsRoster() {
		tx.quota(record.QuotaFollowers, wire.JID{}, delta)
	}
}

// quota adds delta to one of an entity's counts, and returns it.
func (tx *Tx) quota(kind record.Quota, entity wire.JID, delta int) int {
	quotas, key := tx.root().space(record.Quotas), record.QuotaKey(kind, entity)
	value, _ := quotas.Get(key)
	n := int(record.DecodeNumber(value))
	switch n += delta; {
	case delta == 0:
	case n <= 0:
		quotas.Delete(key)
	default:
		quotas.Put(key, record.EncodeNumber(uint64(n)))
	}
	return n
}
