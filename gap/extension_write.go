package gap

import (
	"cmp"
	"slices"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// journalChange journals what others do to a topic's items.
func journalChange(tx *pubsub.Tx, c *pubsub.Change) {
	switch c.Kind {
	case pubsub.Purge:
		journalDrop(tx, c.Actor, "")
	case pubsub.Publish:
		j := journal.Open(tx)
		for i, it := range c.Items {
			end := it.Revision
			if i == len(c.Items)-1 && tx.Len() > tx.Config().MaxItems && !tx.Traits().Filtered {
				end += uint64(tx.Len() - tx.Config().MaxItems) // see journalEvictions
			}
			journalItem(tx, j, c.Actor, journal.Item, it, end)
		}
	case pubsub.Retract, pubsub.Expire:
		j := journal.Open(tx)
		for _, it := range c.Items {
			journalItem(tx, j, c.Actor, journal.Retracted, it, it.Revision)
		}
	case pubsub.Evict:
		journalEvictions(tx, c.Items)
	}
}

// journalEvictions journals evictions that come right after the journal's end. Most do
// not: [Publish.Keep] tells a reader who sees every item what a publish evicts, so
// its entry accounts for them, unless the node hides items from some.
func journalEvictions(tx *pubsub.Tx, evicted []pubsub.Item) {
	j := journal.Open(tx)
	for _, it := range evicted {
		if j.End() == it.Revision-1 {
			journalItem(tx, j, wire.JID{}, journal.Retracted, it, it.Revision)
		}
	}
}

func journalItem(tx *pubsub.Tx, j *journal.Journal, actor wire.JID, form journal.Form, it pubsub.Item, end uint64) {
	cfg := tx.Config()
	j.Append(journal.Entry{
		Seq: it.Revision, Type: string(TypeUpdate), Token: it.Label, Publisher: actor.Bare(), Keep: cfg.MaxItems,
		Fields: []journal.Field{{Form: form, ID: it.ID, Token: it.Label, Payload: it.Payload}},
	}, it.Revision-1, end, journalSize(cfg))
}

// journalDrop journals the purge that has just been made.
func journalDrop(tx *pubsub.Tx, actor wire.JID, token string) {
	seq := tx.Revision()
	e := journal.Entry{Seq: seq, Type: string(TypeDrop), Token: token, Publisher: actor.Bare(), Drops: true}
	journal.Open(tx).Append(e, seq-1, seq, journalSize(tx.Config()))
}

// write carries out a publish on a topic and journals it. It returns its source
// number. MayRemove decides for each item that the publish would take away.
func write(tx *pubsub.Tx, p Publish, mayRemove func(pubsub.Item) error) (uint64, error) {
	if p.Type == TypeDrop {
		if err := tx.Change(&pubsub.Change{Kind: pubsub.Purge, Actor: p.Publisher, Origin: name}); err != nil {
			return 0, err
		}
		journalDrop(tx, p.Publisher, p.Token)
		return tx.Revision(), nil
	}
	e, err := newEntry(tx, p)
	if err != nil {
		return 0, err
	}
	base, filtered := tx.Revision(), tx.Traits().Filtered
	plan := planUpdate
	if p.Type.replaces() {
		plan = planImage
	}
	removed, err := plan(tx, &e, filtered, mayRemove)
	if err != nil {
		return 0, err
	}
	for items := range slices.Chunk(removed, tx.Limits().ItemsPerRequest) {
		c := &pubsub.Change{Kind: pubsub.Retract, Actor: p.Publisher, Origin: name, Items: items, Notify: true}
		if err := tx.Change(c); err != nil {
			return 0, err
		}
	}
	if err := writeFields(tx, &e, base); err != nil {
		return 0, err
	}
	if !filtered {
		journal.Open(tx).Append(e, base, tx.Revision(), journalSize(tx.Config()))
		return e.Seq, nil
	}
	journal.Open(tx).Append(e, base, e.Seq, journalSize(tx.Config()))
	if tx.Revision() > e.Seq {
		journalEvictions(tx, slices.Collect(tx.Removals(e.Seq)))
	}
	return e.Seq, nil
}

// newEntry serialises a publish's fields, and holds it to what a stanza can carry.
func newEntry(tx *pubsub.Tx, p Publish) (journal.Entry, error) {
	limits := tx.Limits()
	if len(p.Fields) > limits.ItemsPerRequest {
		return journal.Entry{}, errLimit("the number of items per request", limits.ItemsPerRequest)
	}
	e := journal.Entry{Type: string(p.Type), Token: p.Token, Publisher: p.Publisher.Bare(), Keep: tx.Config().MaxItems}
	size := 0
	for _, f := range p.Fields {
		field := journal.Field{Form: journal.Item, ID: f.ID, Token: cmp.Or(f.Token, p.Token), Payload: f.Payload.Raw()}
		if f.Retract {
			field.Form = journal.Retracted
		} else if f.ID == "" && p.Type != TypeNone {
			field.Form, field.ID = journal.Named, f.Key()
		}
		if size += fieldSize(field.ID, field.Token, field.Payload); size > room(limits) {
			return e, errLimit("the size in bytes of a publish", room(limits))
		}
		e.Fields = append(e.Fields, field)
	}
	return e, nil
}

// planImage returns the items that an image removes. On a node that hides items from
// some, it adds to the entry whom that concerns.
func planImage(tx *pubsub.Tx, e *journal.Entry, filtered bool, mayRemove func(pubsub.Item) error) (removed []pubsub.Item, _ error) {
	e.Fields = slices.DeleteFunc(e.Fields, func(f journal.Field) bool { return f.Form == journal.Retracted })
	stays, tokens := map[string]bool{}, map[string]bool{}
	for _, f := range e.Fields {
		stays[f.ID] = true
	}
	for it := range tx.Items(pubsub.ItemQuery{NoPayload: true}) {
		if !stays[it.ID] {
			if err := mayRemove(it); err != nil {
				return nil, err
			}
			removed = append(removed, it)
		}
		if filtered && !tokens[it.Label] { // one item stands for all with its token
			tokens[it.Label] = true
			e.Fields = append(e.Fields, journal.Field{Form: journal.Displaced, ID: it.ID, Token: it.Label})
		}
	}
	return removed, nil
}

// planUpdate is planImage for the other types. It puts the entry's retractions first,
// since they are made first.
func planUpdate(tx *pubsub.Tx, e *journal.Entry, filtered bool, mayRemove func(pubsub.Item) error) (removed []pubsub.Item, _ error) {
	var retracted, written, displaced []journal.Field
	for _, f := range e.Fields {
		if f.Form == journal.Retracted {
			if old, ok := tx.Item(f.ID); ok {
				if err := mayRemove(old); err != nil {
					return nil, err
				}
				removed, f.Token = append(removed, old), old.Label
			}
			retracted = append(retracted, journal.Field{Form: f.Form, ID: f.ID, Token: f.Token})
			continue
		}
		if written = append(written, f); filtered {
			if old, ok := tx.Item(f.ID); ok && old.Label != f.Token {
				displaced = append(displaced, journal.Field{Form: journal.Displaced, ID: old.ID, Token: old.Label})
			}
		}
	}
	e.Fields = slices.Concat(retracted, written, displaced)
	return removed, nil
}

// writeFields writes an entry's fields as items, and completes it with ids and its number.
func writeFields(tx *pubsub.Tx, e *journal.Entry, base uint64) error {
	c := &pubsub.Change{Kind: pubsub.Publish, Actor: e.Publisher, Origin: name}
	var written []*journal.Field
	for i := range e.Fields {
		if f := &e.Fields[i]; f.Form == journal.Named || f.Form == journal.Item {
			written = append(written, f)
			c.Items = append(c.Items, pubsub.Item{ID: f.ID, Label: f.Token, Payload: f.Payload})
		}
	}
	// Even a publish that changes nothing needs a revision.
	if len(c.Items) > 0 || tx.Revision() == base {
		if err := tx.Change(c); err != nil {
			return err
		}
	}
	e.Seq = tx.Revision()
	for i, it := range c.Items {
		written[i].ID, e.Seq = it.ID, it.Revision
	}
	return nil
}
