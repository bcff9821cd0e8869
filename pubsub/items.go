package pubsub

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Item returns the item with an id, whoever may see it. See [Tx.Reader] for what may be sent.
func (tx *Tx) Item(id string) (Item, bool) {
	if !tx.readable() || id == "" {
		return Item{}, false
	}
	it, ok, err := tx.node.Item(id)
	if !tx.batch.check(err) || it.Revision <= tx.state.Cleared {
		return Item{}, false
	}
	it.Publisher = tx.batch.spell(it.Publisher)
	tx.screen(&it)
	return it, ok
}

// Items yields the items that q selects, whoever may see them; a zero limit means
// all. It reads ahead, so it may or may not reflect writes made during the loop.
func (tx *Tx) Items(q ItemQuery) iter.Seq[Item] {
	return func(yield func(Item) bool) { tx.scanItems(q, yield) }
}

// scanItems is to Items what [Space.scan] is to Scan.
func (tx *Tx) scanItems(q ItemQuery, yield func(Item) bool) {
	if q == (ItemQuery{NoPayload: true}) && tx.edited {
		tx.scanRecounting(yield)
	} else {
		tx.scanRange(q, yield)
	}
}

func (tx *Tx) scanRange(q ItemQuery, yield func(Item) bool) {
	q.After = max(q.After, tx.state.Cleared)
	most := maxHeavyRead
	if q.NoPayload {
		most = maxLightRead
	}
	readAhead(tx, q.Limit, most, func(n int) ([]Item, error) {
		q.Limit = n
		return tx.node.Items(q)
	}, func(it Item) bool {
		if q.Reverse {
			q.Before = it.Revision
		} else {
			q.After = it.Revision
		}
		it.Publisher = tx.batch.spell(it.Publisher)
		tx.screen(&it)
		return yield(it)
	})
}

func (tx *Tx) expired(it Item) bool {
	life := tx.Config().ItemExpire
	return life > 0 && !tx.keeps() && !tx.born(it).Add(life).After(tx.Now())
}

// holdsExpired says whether an item's expiry has yet to be carried out.
func (tx *Tx) holdsExpired() bool {
	return tx.Config().ItemExpire > 0 && tx.Len() > 0 && slices.ContainsFunc(tx.oldestItems(1), tx.expired)
}

// Horizon is the revision since which [Tx.Removals] is complete. Whoever knows the
// node at an earlier one needs all its items. For one entity, ask [Reader.Horizon].
func (tx *Tx) Horizon() uint64 { return tx.state.Horizon }

// Removals yields the tombstones left after a revision, oldest first. Each has the
// ID, Label and Publisher of the item, and the Revision of its removal. The id may
// have been published again since.
func (tx *Tx) Removals(after uint64) iter.Seq[Item] {
	return func(yield func(Item) bool) {
		for key, value := range tx.space(record.Tombstones).Scan(RecordQuery{From: record.RevisionKey(after) + "\x00"}) {
			t, err := record.DecodeTombstone(key, value)
			if err != nil {
				if !tx.passTombstone(key, value) {
					return
				}
			} else if !yield(Item{ID: t.ID, Revision: t.Revision, Publisher: tx.svc.spell(t.Publisher), Label: t.Label}) {
				return
			}
		}
	}
}

// forgetRemovals raises the revision and moves the horizon up to it, so that every copy of
// the node is made anew.
func (tx *Tx) forgetRemovals() {
	if !tx.edit() {
		return
	}
	tx.state.Revision++
	tx.state.Horizon, tx.state.Tombstones = tx.state.Revision, 0
	tx.space(record.Tombstones).DeleteRange("", "")
}

// put writes an item at the next revision, and stamps it. A transient node counts the
// revision, and at most holds the item in the place of the last.
func (tx *Tx) put(it *Item, replaces bool) {
	if !tx.edit() {
		return
	}
	tx.state.Revision++
	it.Revision, it.Published = tx.state.Revision, tx.Now()
	if cfg := tx.Config(); cfg.KeepsLast {
		tx.dropItems()
	} else if !cfg.Persistent {
		return
	}
	if it.Label != "" {
		tx.state.Labelled = 1
	} else if tx.Len() == 0 {
		tx.state.Labelled = 0
	}
	if replaces {
		tx.forgetOldest(it.ID)
	} else {
		tx.state.Items++
	}
	tx.batch.check(tx.node.PutItem(*it))
}

// remove deletes an item at the next revision, and turns it into its tombstone.
func (tx *Tx) remove(it *Item) {
	if !tx.edit() {
		return
	}
	if tx.removed.by != tx.batch.job {
		tx.removed = removals{tx.batch.job, tx.state.Revision}
	}
	tx.state.Revision++
	tx.state.Items--
	tx.state.Tombstones++
	*it = Item{ID: it.ID, Revision: tx.state.Revision, Publisher: it.Publisher, Label: it.Label}
	tx.forgetOldest(it.ID)
	tx.batch.check(tx.node.DeleteItem(it.ID))
	if tx.Config().purgeOffline {
		tx.space(record.Sources).Delete(it.ID)
	}
	tx.space(record.Tombstones).Put(record.Tombstone{Revision: it.Revision, ID: cmp.Or(asText(it.ID), "\ufffd"), Label: it.Label, Publisher: it.Publisher}.Encode())
	tx.trimTombstones()
}

// trimTombstones drops the oldest tombstones, many at a time.
func (tx *Tx) trimTombstones() {
	keep := uint64(tx.svc.limits.Tombstones)
	slack := min(keep/8+1, maxLightRead)
	if tx.state.Tombstones < keep+slack {
		return
	}
	tombstones := tx.space(record.Tombstones)
	var last uint64
	for key := range tombstones.Scan(RecordQuery{Limit: int(tx.state.Tombstones - keep)}) {
		if revision, err := record.DecodeRevisionKey(key); err == nil {
			last = min(revision, tx.Revision())
		}
	}
	tombstones.DeleteRange("", record.RevisionKey(last+1))
	// Those of an earlier epoch lie below the horizon.
	tx.state.Horizon, tx.state.Tombstones = max(tx.state.Horizon, last), keep
}

// clear removes every item in one revision.
func (tx *Tx) clear() {
	if tx.edit() {
		tx.dropItems()
		tx.forgetRemovals()
	}
}

func (tx *Tx) dropItems() {
	n := tx.Len()
	switch tx.state.Items, tx.oldest = 0, nil; {
	case n == 0:
	case n <= firstRead && !tx.svc.countsBytes():
		tx.batch.check(tx.node.ClearItems())
		if tx.Config().purgeOffline {
			tx.space(record.Sources).DeleteRange("", "")
		}
	default:
		for it := range tx.Items(ItemQuery{Reverse: true, Limit: 1, NoPayload: true}) {
			tx.state.Cleared = it.Revision
		}
		if err := tx.addChore(record.ChoreSweep); err != nil {
			tx.batch.fail(err)
		}
	}
}

// oldestItems returns the n oldest items, without payloads. From the second call in
// a batch it reads ahead, for the evictions that are likely to follow.
func (tx *Tx) oldestItems(n int) []Item {
	if len(tx.oldest) < n {
		ahead := n
		if tx.oldest != nil {
			ahead = max(n, firstRead)
		}
		tx.oldest = slices.AppendSeq(make([]Item, 0, ahead), tx.Items(ItemQuery{Limit: ahead, NoPayload: true}))
	}
	if len(tx.oldest) < n {
		tx.ReportDamage("it has fewer items than its state says")
		tx.state.Items = len(tx.oldest)
		return nil
	}
	return slices.Clone(tx.oldest[:n])
}

func (tx *Tx) forgetOldest(id string) {
	if len(tx.oldest) > 0 && tx.oldest[0].ID == id {
		tx.oldest = tx.oldest[1:]
		return
	}
	tx.oldest = slices.DeleteFunc(tx.oldest, func(it Item) bool { return it.ID == id })
}

const (
	maxRemovals  = 500    // items in one eviction or expiry
	maxEvictions = 10_000 // items evicted in one go, unless a request may publish more
)

// shed removes the items that the node's configuration no longer keeps.
func (tx *Tx) shed() error {
	if tx.key.Node == "" {
		return nil // the directory has no limit
	}
	if err := tx.evict(); err != nil {
		return err
	}
	return tx.expire()
}

// evict removes the oldest items until the node is within its max_items. A large
// surplus goes in turns, so that other requests need not wait for it.
func (tx *Tx) evict() error {
	start := tx.Len()
	enough := start - max(maxEvictions, tx.svc.limits.ItemsPerRequest)
	for tx.Len() > tx.Capacity() {
		if tx.Len() <= enough {
			tx.WakeAt(tx.Now())
			break
		}
		if start-tx.Len() >= tx.svc.limits.ItemsPerRequest && tx.overtime() { // so never for a publish
			tx.state.Chores |= uint64(record.ChoreEvict)
			tx.leaveChores()
			break
		}
		c := Change{Kind: Evict, Items: tx.oldestItems(min(tx.Len()-tx.Config().MaxItems, maxRemovals))}
		if c.Items == nil {
			return tx.batch.err // the count was wrong, and the next publish evicts by the right one
		}
		c.Notify = tx.Config().NotifyRetract && tx.Config().whenFull == fullRetract
		if err := tx.change(&c); err != nil {
			return err
		}
	}
	return nil
}

// expire removes some items that have outlived item_expire, and sets the time for
// the next.
func (tx *Tx) expire() error {
	life := tx.Config().ItemExpire
	if life == 0 || tx.keeps() {
		return nil
	}
	c := Change{Kind: Expire, Notify: tx.Config().NotifyRetract}
	var next time.Time
	for it := range tx.Items(ItemQuery{NoPayload: true}) {
		if !tx.expired(it) || len(c.Items) == maxRemovals {
			if tx.born(it).Unix() > tx.Now().Unix()+clockSlack {
				tx.restamp()
			}
			next = tx.born(it).Add(life)
			break
		}
		c.Items = append(c.Items, it)
	}
	if !next.IsZero() {
		tx.WakeAt(next)
	}
	if len(c.Items) == 0 {
		return nil
	}
	return tx.change(&c)
}

// storedJID reads an address from a key that a scan has screened.
func (tx *Tx) storedJID(s string) wire.JID {
	j, _ := record.DecodeJID(s)
	return j
}
