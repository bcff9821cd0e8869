package pubsub

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// On a node with pubsub#purge_offline an item goes when the resource that published it does.
// The node remembers that resource, and the root where each entity has such items.

// noteSources follows a publish.
func (tx *Tx) noteSources(c *Change) {
	if !tx.Config().purgeOffline || tx.Len() == 0 || c.Actor.IsZero() {
		return
	}
	for _, it := range c.Items {
		if _, kept := tx.Item(it.ID); kept {
			tx.space(record.Sources).Put(it.ID, c.Actor.String())
		}
	}
	tx.indexAuthor(c.Actor.Bare())
}

func (tx *Tx) indexAuthor(entity wire.JID) {
	if _, indexed := tx.space(record.Authors).Get(entity.String()); !indexed {
		tx.space(record.Authors).Put(entity.String(), "")
		tx.root().space(record.Authored).Put(record.EntityNodeKey(entity, tx.key.Node), tx.key.Node)
	}
}

func (tx *Tx) forgetAuthor(entity wire.JID) {
	tx.space(record.Authors).Delete(entity.String())
	tx.root().space(record.Authored).Delete(record.EntityNodeKey(entity, tx.key.Node))
}

// indexAuthors lists the publishers of the items, or forgets them and the sources if the node no
// longer purges. It says whether it has finished.
func (tx *Tx) indexAuthors(enough func() bool) bool {
	meta := tx.space(record.Meta)
	indexed, _ := meta.Get(record.KeyIndexed)
	meta.Delete(record.KeyIndexed)
	if !tx.Config().purgeOffline {
		return tx.dropSpace(record.Authors, enough) && tx.dropSpace(record.Sources, enough)
	}
	var last wire.JID
	for it := range tx.Items(ItemQuery{After: record.DecodeNumber(indexed), NoPayload: true}) {
		if !it.Publisher.IsZero() && it.Publisher != last {
			last = it.Publisher
			tx.indexAuthor(last)
		}
		if enough() {
			meta.Put(record.KeyIndexed, record.EncodeNumber(it.Revision))
			return false
		}
	}
	return true
}

// settlePurgeOffline follows a new configuration. Items from before it have no source, and go
// with any resource of their publisher.
func settlePurgeOffline(tx *Tx, c *Change) error {
	switch was := c.Previous != nil && c.Previous.purgeOffline; {
	case c.Config.purgeOffline && tx.keeps():
		return errNotAcceptable("this node drops no item, so %s must be off", fieldPurgeOffline)
	case c.Config.purgeOffline != was:
		return tx.addChore(record.ChoreAuthors)
	}
	return nil
}

// authoredNodes returns the nodes that may have items to purge when an entity goes offline.
func (tx *Tx) authoredNodes(entity wire.JID) (names []string) {
	for _, name := range tx.root().space(record.Authored).Scan(Prefix(record.EntityKey(entity))) {
		names = append(names, name)
	}
	return names
}

// purgeItemsOf retracts what a resource has published; for a bare JID, what any has.
func (tx *Tx) purgeItemsOf(gone wire.JID) error {
	if !tx.need(true) || !tx.Config().purgeOffline || tx.keeps() {
		return tx.batch.err
	}
	var items []Item
	at := tx.batch.resumed
	for it := range tx.Items(ItemQuery{After: at.item, NoPayload: true}) {
		if at.item > tx.batch.resumed.item && (len(items) == maxRemovals || tx.Spent()) {
			tx.batch.paused = &at
			break
		}
		if at.item = it.Revision; it.Publisher != gone.Bare() {
			continue
		}
		source, known := tx.space(record.Sources).Get(it.ID)
		if !known || gone.IsBare() || source == gone.String() || source == gone.Bare().String() {
			items = append(items, Item{ID: it.ID})
		} else {
			at.othersItems = true
		}
	}
	if !at.othersItems && tx.batch.paused == nil {
		tx.forgetAuthor(gone.Bare())
	}
	for some := range slices.Chunk(items, min(maxRemovals, tx.svc.limits.ItemsPerRequest)) {
		if err := tx.change(&Change{Kind: Retract, Removal: Swept, Items: some, Notify: true}); err != nil {
			return err
		}
	}
	return nil
}
