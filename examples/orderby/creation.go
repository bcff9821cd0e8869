package orderby

import (
	"encoding/binary"
	"iter"

	"github.com/pubsubx/pubsubx/pubsub"
)

// An item that was never overwritten was created at its own revision, so only
// overwritten items have records. A revision is 8 bytes, big-endian; later versions
// may add to a value in spaceByID.
//
// A record counts only while the item is at the revision that it names. So an item
// written while the extension was off counts as created then, and no record misleads.
const (
	spaceByID       = "orderby.id"      // id → revision of creation, revision of the item
	spaceByCreation = "orderby.created" // revision of creation → id
	flagRecords     = "orderby"         // the node may have records
)

func key(revision uint64) string { return string(binary.BigEndian.AppendUint64(nil, revision)) }

func revision(key string) uint64 { return binary.BigEndian.Uint64([]byte(key)) }

func apply(tx *pubsub.Tx, change *pubsub.Change) error {
	if change.Replaced == nil && !tx.Flag(flagRecords) {
		return nil
	}
	c := creations{tx}
	switch change.Kind {
	case pubsub.Publish:
		for i, old := range change.Replaced {
			if old.ID != "" {
				c.overwrite(old, change.Items[i])
			}
		}
	case pubsub.Retract, pubsub.Evict, pubsub.Expire:
		for _, it := range change.Items {
			c.forget(it.ID)
		}
	case pubsub.Purge:
		tx.Space(spaceByID).DeleteRange("", "")
		tx.Space(spaceByCreation).DeleteRange("", "")
		tx.SetFlag(flagRecords, false)
	}
	return nil
}

// creations is a node's items in the order of their creation.
type creations struct{ tx *pubsub.Tx }

func (c creations) position(it pubsub.Item) uint64 {
	if record, ok := c.tx.Space(spaceByID).Get(it.ID); ok && revision(record[8:]) == it.Revision {
		return revision(record)
	}
	return it.Revision
}

func (c creations) overwrite(old, it pubsub.Item) {
	created := c.position(old)
	if created == old.Revision {
		c.forget(it.ID) // there may be records from before the extension was last off
		c.tx.Space(spaceByCreation).Put(key(created), it.ID)
		c.tx.SetFlag(flagRecords, true)
	}
	c.tx.Space(spaceByID).Put(it.ID, key(created)+key(it.Revision))
}

func (c creations) forget(id string) {
	if record, ok := c.tx.Space(spaceByID).Get(id); ok {
		c.tx.Space(spaceByID).Delete(id)
		c.tx.Space(spaceByCreation).Delete(record[:8])
	}
}

// items merges the overwritten items with those that are still in place.
func (c creations) items(q pubsub.ItemQuery) iter.Seq[pubsub.Item] {
	return func(yield func(pubsub.Item) bool) {
		next, stop := iter.Pull2(c.overwritten(q))
		defer stop()
		left := q.Limit // zero, for all, never counts down to zero
		emit := func(it pubsub.Item) bool {
			left--
			return yield(it) && left != 0
		}
		all := q
		all.Limit = 0
		created, moved, more := next()
		for it := range c.tx.Items(all) {
			for ; more && (created < it.Revision) != q.Reverse; created, moved, more = next() {
				if !emit(moved) {
					return
				}
			}
			if c.position(it) == it.Revision && !emit(it) {
				return
			}
		}
		for more && emit(moved) {
			_, moved, more = next()
		}
	}
}

// overwritten yields the overwritten items within q's bounds, with their positions.
func (c creations) overwritten(q pubsub.ItemQuery) iter.Seq2[uint64, pubsub.Item] {
	records := pubsub.RecordQuery{From: key(q.After + 1), Reverse: q.Reverse}
	if q.Before != 0 {
		records.To = key(q.Before)
	}
	return func(yield func(uint64, pubsub.Item) bool) {
		for created, id := range c.tx.Space(spaceByCreation).Scan(records) {
			if it, ok := c.tx.Item(id); ok && c.position(it) == revision(created) && !yield(revision(created), it) {
				return
			}
		}
	}
}
