package pubsub

import (
	"crypto/sha256"
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The root indexes subscriptions and affiliations by entity, and counts what each
// entity has, so that a store needs no index but the one on due times.

// digest stands for a JID in a key that also holds a node name, and so would
// otherwise outgrow MaxKeySize.
func digest(jid wire.JID) string {
	sum := sha256.Sum256([]byte(jid.String()))
	return string(sum[:16])
}

// indexRange selects an entity's index entries for the Tx's node, or for all nodes
// if that is the root.
func (tx *Tx) indexRange(entity wire.JID) RecordQuery {
	if tx.key.Node == "" {
		return Prefix(digest(entity.Bare()))
	}
	return Prefix(indexKey(entity, tx.key.Node))
}

func indexKey(entity wire.JID, node string) string { return digest(entity.Bare()) + node + "\x00" }

func (tx *Tx) indexSubscription(old, sub Subscription) {
	if old.state() == sub.state() {
		return
	}
	index, key := tx.root().space(spaceSubscribed), indexKey(sub.JID, tx.key.Node)+digest(sub.JID)
	if !sub.exists {
		index.Delete(key)
		tx.quota(quotaSubscriptions, sub.JID, -1)
		return
	}
	index.Put(key, join(tx.key.Node, sub.JID.String(), sub.state()))
	if !old.exists {
		tx.quota(quotaSubscriptions, sub.JID, +1)
	}
}

func (tx *Tx) indexAffiliation(entity wire.JID, affiliation Affiliation) {
	index := tx.root().space(spaceAffiliated)
	if affiliation == None {
		index.Delete(indexKey(entity, tx.key.Node))
	} else {
		index.Put(indexKey(entity, tx.key.Node), join(tx.key.Node, string(affiliation)))
	}
}

// subscribedNodes returns the nodes to which any JID of an entity is subscribed.
func (tx *Tx) subscribedNodes(entity wire.JID) (names []string) {
	root := tx.root()
	q := root.indexRange(entity)
scan:
	for repeats := 0; ; repeats = 0 {
		for _, value := range root.space(spaceSubscribed).Scan(q) {
			name, _, _ := split(value)
			if len(names) == 0 || names[len(names)-1] != name {
				names, repeats = append(names, name), 0
			} else if repeats++; repeats == firstRead {
				// Many of its resources are subscribed here: jump to the next node.
				q.From = Prefix(indexKey(entity, name)).To
				continue scan
			}
		}
		return names
	}
}

// The kinds of thing that are counted for each entity.
const (
	quotaNodes         = "n"
	quotaSubscriptions = "s"
	quotaFollowers     = "f" // nodes whose access follows a roster; counted for the zero JID
)

// countFollower adds delta to the count of nodes whose access follows a roster, if
// cfg is such a node's.
func (tx *Tx) countFollower(cfg *Config, delta int) {
	if cfg.followsRoster() {
		tx.quota(quotaFollowers, wire.JID{}, delta)
	}
}

// quota adds delta to one of an entity's counts, and returns it.
func (tx *Tx) quota(kind string, entity wire.JID, delta int) int {
	quotas, key := tx.root().space(spaceQuotas), kind+entity.Bare().String()
	value, _ := quotas.Get(key)
	n, _ := strconv.Atoi(value) // zero if absent
	switch n += delta; {
	case delta == 0:
	case n <= 0:
		quotas.Delete(key)
	default:
		quotas.Put(key, strconv.Itoa(n))
	}
	return n
}
