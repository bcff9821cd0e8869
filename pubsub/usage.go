package pubsub

import (
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// With [Limits.BytesPerEntity], every row that is written or deleted is charged to an entity
// where it meets the store, and the root holds the sums. Who pays for a row follows from the row
// alone, so the sums can always be made anew. That is how a store gains them, and how it
// regains them after it was written without the limit.

// What a row and a node cost besides their own bytes. A node's includes its entry in the directory.
const (
	rowBytes  = 64
	nodeBytes = 8 * rowBytes
)

const stockBytesPerEntity = 1 << 30

func (s *Service) countsBytes() bool { return s.limits.BytesPerEntity > 0 }

// pays says whether anybody is charged for a space of the node, or with "" for its items and
// itself. What the root holds about nodes and members is in the price of those.
func (tx *Tx) pays(space string) bool {
	if tx.key.Node == "" {
		return tx.svc.countsBytes() && (space == record.Redirects || strings.HasPrefix(space, record.Extensions))
	}
	return tx.svc.countsBytes() && space != record.Meta
}

// creator returns who pays for what nobody else does.
func (tx *Tx) creator() wire.JID {
	if tx.payer == nil {
		value, _, err := tx.node.Node.Record(record.Meta, record.KeyCreated)
		tx.batch.check(err)
		c, _ := record.DecodeCreation(value) // nobody, if it is damaged
		tx.payer = &c.Creator
	}
	return *tx.payer
}

// charge adds bytes, which may be negative, to what an entity pays for, or else the creator.
func (tx *Tx) charge(payer wire.JID, bytes int) {
	if payer.IsZero() && tx.key.Node != "" {
		payer = tx.creator()
	}
	if payer.IsZero() || bytes == 0 {
		return
	}
	b, key := tx.batch, usageKey{tx.key.Service, tx.svc.spell(payer.Bare())}
	u := b.usage[key]
	if u == nil {
		if b.usage == nil {
			b.usage = map[usageKey]*usage{}
		}
		u = &usage{bytes: tx.root().storedUsage(key.entity)}
		b.usage[key] = u
	}
	if u.job != b.job {
		u.job, u.before = b.job, u.bytes
	}
	u.bytes += int64(bytes)
}

type usageKey struct{ service, entity wire.JID }

// usage is what an entity pays for, as a batch has it.
type usage struct {
	bytes  int64
	job    *job  // the last that changed it
	before int64 // that job
}

func (tx *Tx) storedUsage(entity wire.JID) int64 {
	value, _ := tx.space(record.Usage).Get(entity.String())
	return int64(record.DecodeNumber(value))
}

func (b *batch) saveUsage() error {
	for key, u := range b.usage {
		sums := b.open(NodeKey{Service: key.service}).space(record.Usage)
		if u.bytes > 0 {
			sums.Put(key.entity.String(), record.EncodeNumber(uint64(u.bytes)))
		} else {
			sums.Delete(key.entity.String())
		}
	}
	return b.err
}

// chargeItem charges for an item, or with a sign of -1 gives that back. So do the next two.
func (tx *Tx) chargeItem(it Item, sign int) {
	tx.charge(it.Publisher, sign*(rowBytes+2*len(it.ID)+len(it.Publisher.String())+len(it.Label)+len(it.Payload)))
}

func (tx *Tx) chargeNode(sign int) {
	if tx.pays("") {
		tx.charge(wire.JID{}, sign*(nodeBytes+4*len(tx.key.Node)+len(tx.state.Config)))
	}
}

func (tx *Tx) chargeRecord(space string, r Record, sign int) {
	var payer wire.JID
	size := rowBytes + len(r.Key) + len(r.Value)
	switch name, foreign := strings.CutPrefix(space, record.Extensions); {
	case foreign:
		for i := 0; i < len(tx.svc.extensions) && payer.IsZero(); i++ {
			if hook := tx.svc.extensions[i].Payer; hook != nil {
				payer = hook(name, r.Key, r.Value)
			}
		}
	case space == record.Redirects:
		payer = tx.redirect(r.Value).Creator
	case space == record.Tombstones:
		t, _ := record.DecodeTombstone(r.Key, r.Value)
		payer = t.Publisher
	case space == record.Subscriptions:
		payer = tx.decodeSubscription(r.Key, r.Value).paidBy()
		fallthrough
	case space == record.Affiliations:
		size += rowBytes + len(r.Key) + 2*len(tx.key.Node) // for its entry in the root
	}
	tx.charge(payer, sign*size)
}

// noteGrowth says that the running job may be refused if it makes an entity pay for more. Removing
// something never is, although it leaves tombstones.
func (tx *Tx) noteGrowth(c *Change) {
	b := tx.batch
	switch {
	case !tx.svc.countsBytes() || c.Actor.IsZero():
	case c.Kind == Publish && len(c.Items) > 0, c.Kind == Create, c.Kind == Subscribe:
		b.growing = append(b.growing, usageKey{tx.key.Service, c.Actor.Bare()})
	// An owner who is past the limit can still close a node, or ban one of its members.
	case c.Kind == Configure && accessChanged(c) && len(c.Config.encoded) <= len(c.Previous.encoded)+len(AccessWhitelist):
	case c.Kind == Configure, c.Kind == Affiliate && c.Affiliation != None && c.affiliation == None:
		b.growing = append(b.growing, usageKey{tx.key.Service, tx.svc.spell(tx.creator())})
	}
}

// checkUsage refuses a job that has taken an entity further past the limit.
func (b *batch) checkUsage() error {
	limit := b.svc.limits.BytesPerEntity
	for _, key := range b.growing {
		if u := b.usage[key]; u != nil && u.job == b.job && u.bytes > max(u.before, limit) {
			return refuse(wire.Modify, wire.PolicyViolation, "",
				"the number of bytes per entity (max-bytes-per-entity) is limited to %d; retract items or delete nodes to make room", limit)
		}
	}
	return nil
}

// refundItem gives back what an item costs that is about to be replaced or deleted.
func (n meteredNode) refundItem(id string) error {
	if !n.tx.pays("") {
		return nil
	}
	old, ok, err := n.Item(id)
	if ok {
		n.tx.chargeItem(old, -1)
	}
	return err
}

// refundRecords is refundItem for a range of records.
func (n meteredNode) refundRecords(space, from, to string) {
	if !n.tx.pays(space) {
		return
	}
	for key, value := range n.tx.space(space).Scan(RecordQuery{From: from, To: to}) {
		n.tx.chargeRecord(space, Record{Key: key, Value: value}, -1)
	}
}
