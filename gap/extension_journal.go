package gap

import (
	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// keep is the [Publish.Keep] of a publish that leaves the node with so many items. A node
// may hold more than its max_items, and its subscribers must not evict what it does not.
// If it also hides items, the number would count those, so it is left out.
func keep(tx *pubsub.Tx, items int) int {
	most := tx.Config().MaxItems
	if items > most && tx.Traits().Filtered {
		return 0
	}
	return max(most, items)
}

// journalChange journals what others do to a topic's items.
func journalChange(tx *pubsub.Tx, c *pubsub.Change) {
	switch c.Kind {
	case pubsub.Purge:
		journalDrop(tx, c.Actor, "")
	case pubsub.Publish:
		journalPublish(tx, c)
	case pubsub.Retract, pubsub.Expire:
		j := journal.Open(tx)
		for i, it := range c.Items {
			journalItem(tx, j, c.Actor, removal(tx, journal.Retracted, it), it.Revision, it.Revision, tx.Len()+len(c.Items)-1-i)
		}
	case pubsub.Evict:
		journalEvictions(tx, c.Items)
	}
}

// journalPublish journals a publish before its evictions. [Publish.Keep] tells those to a
// reader who sees every item, so the last entry accounts for them, unless the node hides
// items or has an older surplus, which may go in turns.
func journalPublish(tx *pubsub.Tx, c *pubsub.Change) {
	j, surplus := journal.Open(tx), max(tx.Len()-tx.Capacity(), 0)
	if len(c.Items) == 0 {
		j.Pass(tx.Revision())
	}
	if surplus > len(c.Items) {
		surplus = 0
	}
	for i, it := range c.Items {
		end := it.Revision
		if i == len(c.Items)-1 && surplus > 0 && !tx.Traits().Filtered {
			end += uint64(surplus)
		}
		f := journal.Field{Form: journal.Item, ID: it.ID, Token: it.Label, Payload: it.Payload}
		journalItem(tx, j, c.Actor, f, it.Revision, end, tx.Len()-surplus)
	}
}

// journalEvictions journals the evictions that no entry accounts for: those that come
// right after the journal's end. They are of the oldest, so each may say that all have gone.
func journalEvictions(tx *pubsub.Tx, evicted []pubsub.Item) {
	j := journal.Open(tx)
	for _, it := range evicted {
		if j.End() == it.Revision-1 {
			journalItem(tx, j, wire.JID{}, removal(tx, journal.Retracted, it), it.Revision, it.Revision, tx.Len())
		}
	}
}

// removal is the field that says that an item has gone.
func removal(tx *pubsub.Tx, form journal.Form, it pubsub.Item) journal.Field {
	f := journal.Field{Form: form, ID: it.ID, Token: it.Label}
	if tx.Traits().Filtered {
		f.Owner = it.Publisher // who is told may depend on it
	}
	return f
}

// journalItem journals a change to one item, after which the node has so many.
func journalItem(tx *pubsub.Tx, j *journal.Journal, actor wire.JID, f journal.Field, seq, end uint64, items int) {
	j.Append(journal.Entry{
		Seq: seq, Type: string(TypeUpdate), Token: f.Token, Publisher: actor.Bare(), Keep: keep(tx, items), Fields: []journal.Field{f},
	}, seq-1, end, journalSize(tx.Config()))
}

// journalDrop journals the purge that has just been made.
func journalDrop(tx *pubsub.Tx, actor wire.JID, token string) {
	seq := tx.Revision()
	e := journal.Entry{Seq: seq, Type: string(TypeDrop), Token: token, Publisher: actor.Bare(), Drops: true}
	journal.Open(tx).Append(e, seq-1, seq, journalSize(tx.Config()))
}

// journalConfigure follows a change of a topic's configuration.
func journalConfigure(tx *pubsub.Tx, c *pubsub.Change) {
	// The node then takes a revision, since XEP-0060 shows its items differently. An image
	// names no publishers, so a subscriber's stays right.
	if namesPublishers(c.Config) != namesPublishers(c.Previous) && tx.Len() > 0 {
		journal.Open(tx).Pass(tx.Revision())
	}
	switch size := journalSize(c.Config); {
	case size == 0:
		leaveRemains(tx)
		journal.Open(tx).Clear()
	case size < journalSize(c.Previous):
		journal.Open(tx).Trim(size)
	}
}

// verifyJournal mends by giving the journal up, after which subscribers take an image.
func verifyJournal(tx *pubsub.Tx, mend bool) {
	if mend {
		journal.Open(tx).Clear()
	} else {
		journal.Open(tx).Verify()
	}
}
