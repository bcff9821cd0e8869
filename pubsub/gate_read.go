package pubsub

import (
	"iter"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Reader is a node as one entity may know it. Whatever it gives may be sent to that entity.
// It is valid as long as its [Tx].
type Reader struct {
	tx     *Tx
	entity wire.JID
}

// Reader returns the node as an entity may know it, or the error of [Tx.Authorize] for
// [ActionRetrieve]. Anybody may read the root.
//
// Call it before [Tx.Revision]. If the node was last served with other extensions that
// hide items, it calls [Tx.ResetHistory].
func (tx *Tx) Reader(entity wire.JID) (Reader, error) {
	r, err := tx.reader(entity)
	if err == nil && tx.batch.job.op != opView && tx.exists && tx.state.View != tx.terms().view {
		err = tx.reconcile()
	}
	return r, err
}

// reader is Reader for a caller that tells only of the present.
func (tx *Tx) reader(entity wire.JID) (Reader, error) {
	if tx.key.Node == "" {
		return Reader{tx, entity}, nil
	}
	return Reader{tx, entity}, tx.Authorize(entity, ActionRetrieve)
}

// Sees says whether the entity may learn of an item, as [Tx.Visible] does.
func (r Reader) Sees(it Item) bool { return r.tx.Visible(r.entity, it) }

// serves also passes over an item whose expiry is about to be carried out, or that is damaged.
func (r Reader) serves(it Item) bool {
	return !it.Damaged && !r.tx.expired(it) && r.tx.sees(r.entity, it)
}

// Item returns the item with an id. One that is hidden looks like one that is missing.
func (r Reader) Item(id string) (Item, bool) {
	if it, ok := r.tx.Item(id); ok && r.serves(it) {
		return it, true
	}
	return Item{}, false
}

// Items is [Tx.Items] without what is hidden, which does not count towards the limit.
func (r Reader) Items(q ItemQuery) iter.Seq[Item] {
	return func(yield func(Item) bool) {
		// The first read takes no more than is wanted, which is enough unless some are hidden.
		for left, rest := q.Limit, q; ; rest.Limit = 0 {
			read := 0
			for it := range r.tx.Items(rest) {
				if read++; rest.Reverse {
					rest.Before = it.Revision
				} else {
					rest.After = it.Revision
				}
				if r.serves(it) {
					if left--; !yield(it) || left == 0 { // zero, for all, never counts down to zero
						return
					}
				}
			}
			if rest.Limit == 0 || read < rest.Limit {
				return
			}
		}
	}
}

// Removals is [Tx.Removals] without what is hidden, and without what came before
// [Reader.Horizon].
func (r Reader) Removals(after uint64) iter.Seq[Item] {
	return func(yield func(Item) bool) {
		for it := range r.tx.Removals(max(after, r.Horizon())) {
			if r.tx.sees(r.entity, it) && !yield(it) {
				return
			}
		}
	}
}

// Horizon is the revision since which [Reader.Removals] is complete. If the entity knows
// the node at an earlier one, it needs all the items.
func (r Reader) Horizon() uint64 {
	since, known := r.Since()
	if !known {
		since = max(since, r.tx.lastRemoval())
	}
	return max(since, r.tx.state.Horizon)
}

// Since returns the revision since which the entity has been able to read the node under the
// present rules. It may be told of the changes after that one, and of no earlier ones.
//
// Known is false where its access follows a roster, which changes without the service's
// knowing. It may then be told only of what came after the caller itself saw it have access.
func (r Reader) Since() (revision uint64, known bool) { return r.tx.since(r.entity) }

// Visible says whether an entity that may read the node may learn of an item, or of its
// removal. A [Reader] asks it for every item.
func (tx *Tx) Visible(viewer wire.JID, it Item) bool {
	if past := it.Published.IsZero() && it.Revision != 0 && !tx.justRemoved(it); past && tx.key.Node != "" {
		if since, known := tx.since(viewer); !known || it.Revision <= since {
			return false
		}
	}
	return !it.Damaged && tx.sees(viewer, it)
}

// sees is Visible for an item that is there, or that was removed before the viewer's eyes.
func (tx *Tx) sees(viewer wire.JID, it Item) bool { return tx.VisibleWithout("", viewer, it) }

// VisibleWithout says whether an entity would see an item if the named extension hid nothing.
// By it an extension learns to whom the others let it hand an item.
func (tx *Tx) VisibleWithout(extension string, viewer wire.JID, it Item) bool {
	if tx.key.Node == "" {
		// Only nodes that everybody could see leave a tombstone.
		return it.Published.IsZero() || tx.Node(it.ID).may(viewer, ActionDiscover)
	}
	if it.Label != "" && !tx.svc.labels && !tx.may(viewer, ActionManage) {
		return false
	}
	for _, e := range tx.svc.hiding {
		if e.Name != extension && !e.Visible(tx, viewer, it) {
			return false
		}
	}
	return true
}

// mayTest says whether the sender of the request may learn if a field has a given value.
func (tx *Tx) mayTest(f Field) bool {
	switch sender := tx.batch.job.stanza.From; {
	case sender.IsZero():
		return true
	case f.Secret:
		return tx.may(sender, ActionManage)
	case f.Type == wire.FieldBoolean || f.Options != nil || f.Range != nil:
		return true // any publisher may make sure of how the node treats its item
	default:
		return tx.may(sender, ActionDiscover)
	}
}
