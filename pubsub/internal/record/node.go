package record

import (
	"cmp"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Creation says who created a node, and when as XEP-0082 writes it.
type Creation struct {
	Creator wire.JID
	Stamp   string
}

// EncodeCreation returns the value of a [Creation].
func EncodeCreation(creator wire.JID, at time.Time) string {
	return join(creator.String(), at.UTC().Format(time.RFC3339))
}

// DecodeCreation reads what [EncodeCreation] wrote.
func DecodeCreation(value string) (Creation, error) {
	jid, stamp, _ := split(value)
	creator, err := DecodeJID(jid)
	return Creation{creator, stamp}, err
}

// Tombstone is what stays of a removed item. Its key is the [RevisionKey] of the removal.
type Tombstone struct {
	Revision  uint64
	ID, Label string
	Publisher wire.JID
}

// Encode returns its key and value.
func (t Tombstone) Encode() (key, value string) {
	return RevisionKey(t.Revision), join(t.ID, t.Publisher.String(), t.Label)
}

// DecodeTombstone reads what [Tombstone.Encode] wrote.
func DecodeTombstone(key, value string) (Tombstone, error) {
	id, jid, label := split(value)
	revision, badKey := DecodeRevisionKey(key)
	publisher, err := DecodeJID(jid)
	if id == "" || !IsText(id) {
		err = ErrDamaged
	}
	return Tombstone{revision, id, label, publisher}, cmp.Or(badKey, err)
}

// Subscription is a subscription's state, by XEP-0060's name, and its options.
type Subscription struct {
	State   string
	Options map[string][]string
	// Payer is the bare JID that made it for another, or zero.
	Payer wire.JID
}

// Encode returns its value.
func (s Subscription) Encode() string {
	if s.Payer.IsZero() {
		return join(s.State, EncodeValues(s.Options))
	}
	return join(s.State, EncodeValues(s.Options), s.Payer.String())
}

// DecodeSubscription reads what [Subscription.Encode] wrote.
func DecodeSubscription(value string) (Subscription, error) {
	state, encoded, jid := split(value)
	payer, badPayer := DecodeJID(jid)
	options, err := DecodeValues(encoded)
	return Subscription{state, options, payer}, cmp.Or(err, badPayer)
}

// StaffKey lists an entity under its affiliation. With the zero JID it is what all of
// that affiliation's keys begin with.
func StaffKey(affiliation string, entity wire.JID) string { return join(affiliation, entity.String()) }

// DecodeStaffKey returns the entity of a [StaffKey].
func DecodeStaffKey(key string) (wire.JID, error) {
	_, jid, _ := split(key)
	return DecodeJID(jid)
}
