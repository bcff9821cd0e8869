package record

import (
	"crypto/sha256"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// digest stands for a JID in a key that also holds a node name, and so would otherwise
// outgrow the size of a key.
func digest(jid wire.JID) string {
	sum := sha256.Sum256([]byte(jid.String()))
	return string(sum[:16])
}

// EntityKey begins all keys of an entity's bare JID in [Subscribed] and [Affiliated].
func EntityKey(entity wire.JID) string { return digest(entity.Bare()) }

// EntityNodeKey begins those of them that are about one node.
func EntityNodeKey(entity wire.JID, node string) string { return EntityKey(entity) + node + "\x00" }

// SubscribedKey is the key of one JID's subscription to a node.
func SubscribedKey(jid wire.JID, node string) string { return EntityNodeKey(jid, node) + digest(jid) }

// Membership is an entity's subscription or affiliation, as the root lists it.
type Membership struct {
	Node string
	// JID is the subscriber, or empty for an affiliation.
	JID string
	// State is that of the subscription, or the affiliation.
	State string
}

// Encode returns its value.
func (m Membership) Encode() string {
	if m.JID == "" {
		return join(m.Node, m.State)
	}
	return join(m.Node, m.JID, m.State)
}

// DecodeMembership reads what [Membership.Encode] wrote.
func DecodeMembership(value string) Membership {
	node, jid, state := split(value)
	if state == "" {
		return Membership{Node: node, State: jid}
	}
	return Membership{node, jid, state}
}

// Quota is a kind of thing that is counted for each entity.
type Quota string

// The kinds of [Quota].
const (
	QuotaNodes         Quota = "n"
	QuotaSubscriptions Quota = "s"
	QuotaFollowers     Quota = "f" // nodes whose access follows a roster; counted for the zero JID
)

// QuotaKey is the key of one of the counts of an entity's bare JID.
func QuotaKey(kind Quota, entity wire.JID) string { return string(kind) + entity.Bare().String() }

// Redirect is what stays of a node that has moved.
type Redirect struct {
	URI     string
	Creator wire.JID
}

// Encode returns its value.
func (r Redirect) Encode() string { return join(r.URI, r.Creator.String()) }

// DecodeRedirect reads what [Redirect.Encode] wrote.
func DecodeRedirect(value string) (Redirect, error) {
	uri, jid, _ := split(value)
	creator, err := DecodeJID(jid)
	return Redirect{uri, creator}, err
}

// OnlineKey is 20 bits of a JID's hash. A JID takes its key from any other, which bounds
// what missed unavailable presence can leave behind.
func OnlineKey(jid wire.JID) string {
	sum := sha256.Sum256([]byte(jid.String()))
	return string([]byte{sum[0], sum[1], sum[2] >> 4})
}
