package pubsub

import (
	"cmp"
	"iter"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Affiliation is a bare JID's standing with a node.
type Affiliation string

// The affiliations of XEP-0060.
const (
	Owner       Affiliation = "owner"
	Publisher   Affiliation = "publisher"
	PublishOnly Affiliation = "publish-only"
	Member      Affiliation = "member"
	None        Affiliation = "none"
	Outcast     Affiliation = "outcast"
)

// Affiliation returns the affiliation of an entity's bare JID.
func (tx *Tx) Affiliation(entity wire.JID) Affiliation {
	bare, known := entity.Bare(), &tx.affiliates
	for _, a := range known.recent {
		if a.jid == bare && a.affiliation != "" {
			return a.affiliation
		}
	}
	if known.reads++; known.reads == manyAffiliates {
		known.all = tx.allAffiliations()
	}
	if known.all != nil {
		return cmp.Or(known.all[bare.String()], None)
	}
	affiliation := None
	if value, ok := tx.space(record.Affiliations).Get(bare.String()); ok {
		affiliation = tx.decodeAffiliation(bare.String(), value)
	}
	if tx.readable() {
		known.recent[known.reads%len(known.recent)] = affiliate{bare, affiliation}
	}
	return affiliation
}

// affiliates is what a batch has read of a node's affiliations: the latest few, which its
// requests tend to repeat, or all once it has asked about many entities.
type affiliates struct {
	recent [4]affiliate
	reads  int
	all    map[string]Affiliation
}

type affiliate struct {
	jid         wire.JID
	affiliation Affiliation
}

const (
	manyAffiliates = 64
	maxAffiliates  = 2048
)

// allAffiliations returns nil if there are too many.
func (tx *Tx) allAffiliations() map[string]Affiliation {
	all := map[string]Affiliation{}
	for key, value := range tx.space(record.Affiliations).Scan(RecordQuery{Limit: maxAffiliates}) {
		all[key] = tx.decodeAffiliation(key, value)
	}
	if len(all) == maxAffiliates || !tx.readable() {
		return nil
	}
	return all
}

func (tx *Tx) affiliations() iter.Seq2[wire.JID, Affiliation] {
	return func(yield func(wire.JID, Affiliation) bool) {
		for key, value := range tx.space(record.Affiliations).Scan(RecordQuery{}) {
			if !yield(tx.storedJID(key), tx.decodeAffiliation(key, value)) {
				return
			}
		}
	}
}

// maxStaff is the most owners that a node may have, and the most publishers that its
// metadata lists.
const maxStaff = 100

// staff returns the node's owners or publishers.
func (tx *Tx) staff(affiliation Affiliation) []wire.JID {
	q := Prefix(record.StaffKey(string(affiliation), wire.JID{}))
	q.Limit = maxStaff
	var jids []wire.JID
	for key := range tx.space(record.Staff).Scan(q) {
		jid, _ := record.DecodeStaffKey(key) // the scan has screened it
		jids = append(jids, jid)
	}
	return jids
}

func (tx *Tx) setAffiliation(entity wire.JID, old, affiliation Affiliation) {
	key := entity.String()
	if affiliation == None {
		tx.space(record.Affiliations).Delete(key)
	} else {
		tx.space(record.Affiliations).Put(key, string(affiliation))
	}
	if old == Owner || old == Publisher {
		tx.space(record.Staff).Delete(record.StaffKey(string(old), entity))
	}
	if affiliation == Owner || affiliation == Publisher {
		tx.space(record.Staff).Put(record.StaffKey(string(affiliation), entity), "")
	}
	tx.indexAffiliation(entity, affiliation)
	if clear(tx.affiliates.recent[:]); tx.affiliates.all != nil {
		tx.affiliates.all[key] = affiliation
	}
}

func prepareAffiliate(tx *Tx, c *Change) error {
	if c.Entity.IsZero() || len(c.Entity.String()) > maxAddress {
		return errNotAcceptable("an affiliate's address must be from 1 to %d bytes", maxAddress)
	}
	if _, known := rightsOf(c.Affiliation); !known {
		return errNotAcceptable("%.64q is not an affiliation", c.Affiliation)
	}
	c.Entity = c.Entity.Bare()
	c.affiliation = tx.Affiliation(c.Entity)
	if (c.Affiliation == Owner) == (c.affiliation == Owner) {
		return nil
	}
	switch owners := len(tx.staff(Owner)); {
	case tx.personal():
		return errNotAcceptable("an account is the only owner of its nodes")
	case c.affiliation == Owner && owners == 1:
		return errNotAcceptable("a node must keep an owner")
	case c.Affiliation == Owner && owners == maxStaff:
		return errNotAcceptable("the number of owners is limited to %d", maxStaff)
	}
	return nil
}

func writeAffiliation(tx *Tx, c *Change) error {
	if tx.labelsUnclaimed() && (c.Affiliation == Owner) != (tx.Affiliation(c.Entity) == Owner) {
		tx.ResetHistory() // the entity now sees other items
	}
	tx.alterStanding(c.Entity, func() { tx.setAffiliation(c.Entity, c.affiliation, c.Affiliation) })
	if c.Affiliation != c.affiliation && (!tx.Config().listed() || c.Affiliation == Outcast || c.affiliation == Outcast) {
		tx.root().ResetHistory() // the entity may now see a different directory
	}
	return nil
}

func settleAffiliate(tx *Tx, c *Change) error { return tx.reviewEntity(c.Entity) }
