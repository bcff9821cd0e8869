package gap

import (
	"cmp"
	"errors"
	"slices"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// author is on whose authority a publish is made.
type author int

const (
	byPublisher author = iota // who must be allowed what it does
	byService                 // as in a relay
)

func (a author) change(tx *pubsub.Tx, c *pubsub.Change) error {
	if a == byPublisher {
		return tx.Submit(c)
	}
	return tx.Change(c)
}

// knowsIDs says whether the author may know of every id that the node does not hold.
func (a author) knowsIDs(tx *pubsub.Tx, publisher wire.JID) bool {
	if a == byService {
		return true
	}
	return !tx.Traits().Filtered && tx.Authorize(publisher, pubsub.ActionRetrieve) == nil
}

// writer makes the publishes of one request.
type writer struct {
	by author
	// sweeps is how many more items its images may retract one by one.
	sweeps int
}

// An image that shrinks its topic by up to freeSweep items does not count against maxSweep.
const maxSweep, freeSweep = 2000, 8

func newWriter(tx *pubsub.Tx, by author) *writer {
	return &writer{by, max(maxSweep, tx.Limits().ItemsPerRequest)}
}

// makeWay purges a topic before an image that would retract more items than a turn allows.
func (w *writer) makeWay(tx *pubsub.Tx, p Publish) error {
	switch surplus := tx.Len() - len(p.Fields); {
	case surplus <= freeSweep:
		return nil
	case surplus <= w.sweeps:
		w.sweeps -= surplus
		return nil
	}
	err := w.by.change(tx, &pubsub.Change{Kind: pubsub.Purge, Actor: p.Publisher, Origin: name})
	if errors.Is(err, wire.Forbidden) {
		return refuse(wire.Auth, wire.Forbidden, "an image that removes so many fields purges the topic, which you may not do; retract your own first")
	}
	if err == nil && tx.Traits().Filtered {
		journalDrop(tx, p.Publisher, "") // the image cannot name all that it displaces, nor so whom it concerns
	}
	return err
}

// write carries out a publish on a topic and journals it. It returns its source number.
func (w *writer) write(tx *pubsub.Tx, p Publish) (uint64, error) {
	by := w.by
	if p.Type == TypeDrop {
		if err := by.change(tx, &pubsub.Change{Kind: pubsub.Purge, Actor: p.Publisher, Origin: name}); err != nil {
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
	var removed []pubsub.Item
	how := pubsub.Named
	if p.Type.replaces() {
		if err := w.makeWay(tx, p); err != nil {
			return 0, err
		}
		if filtered {
			base = tx.Revision()
		}
		removed, how = planImage(tx, &e, filtered), pubsub.Swept
	} else {
		removed = planUpdate(tx, &e, filtered, by)
	}
	for items := range slices.Chunk(removed, tx.Limits().ItemsPerRequest) {
		c := &pubsub.Change{Kind: pubsub.Retract, Removal: how, Actor: p.Publisher, Origin: name, Items: items, Notify: true}
		if err := by.change(tx, c); err != nil {
			return 0, err
		}
	}
	var oldest []pubsub.Item
	if filtered {
		oldest = evictable(tx, &e)
	}
	if err := writeFields(tx, &e, base, by); err != nil {
		return 0, err
	}
	if e.Keep = keep(tx, tx.Len()); !filtered { // then that tells of the evictions
		journal.Open(tx).Append(e, base, tx.Revision(), journalSize(tx.Config()))
		return e.Seq, nil
	}
	journal.Open(tx).Append(e, base, e.Seq, journalSize(tx.Config()))
	evicted := oldest[:min(len(oldest), int(tx.Revision()-e.Seq))]
	for i := range evicted {
		evicted[i].Revision = e.Seq + 1 + uint64(i)
	}
	journalEvictions(tx, evicted)
	return e.Seq, nil
}

// evictable returns the items that writing an entry may evict, oldest first, up to as many as
// the journal holds. Their tombstones would not do, since the node may keep fewer.
func evictable(tx *pubsub.Tx, e *journal.Entry) []pubsub.Item {
	written, most := map[string]bool{}, tx.Len()-tx.Capacity()
	for _, f := range e.Fields {
		if f.Form == journal.Named || f.Form == journal.Item {
			written[f.ID], most = true, most+1
		}
	}
	if most = min(most, journalSize(tx.Config())); most <= 0 {
		return nil
	}
	oldest := slices.Collect(tx.Items(pubsub.ItemQuery{NoPayload: true, Limit: most + len(written)}))
	return slices.DeleteFunc(oldest, func(it pubsub.Item) bool { return written[it.ID] })
}

// newEntry serialises a publish's fields, and holds it to what a stanza can carry. A lone
// field is an item, which a server's escaping may take past that.
func newEntry(tx *pubsub.Tx, p Publish) (journal.Entry, error) {
	limits := tx.Limits()
	if len(p.Fields) > limits.ItemsPerRequest {
		return journal.Entry{}, errLimit("the number of items per request", limits.ItemsPerRequest)
	}
	e := journal.Entry{Type: string(p.Type), Token: p.Token, Publisher: p.Publisher.Bare()}
	size := 0
	for _, f := range p.Fields {
		field := journal.Field{Form: journal.Item, ID: f.ID, Token: cmp.Or(f.Token, p.Token), Payload: f.Payload.Raw()}
		if f.Retract {
			field.Form = journal.Retracted
		} else if f.ID == "" && p.Type != TypeNone {
			field.Form, field.ID = journal.Named, f.Key()
		}
		if len(p.Fields) == 1 {
			size = fieldSize(field.ID, field.Token, "") + len(field.Payload)
		} else {
			size += fieldSize(field.ID, field.Token, field.Payload)
		}
		if size > room(limits) {
			return e, errLimit("the size in bytes of a publish", room(limits))
		}
		e.Fields = append(e.Fields, field)
	}
	return e, nil
}

// planImage returns the items that an image removes. On a node that hides items from
// some, it adds to the entry all that it displaces, which decides whom the image concerns.
func planImage(tx *pubsub.Tx, e *journal.Entry, filtered bool) (removed []pubsub.Item) {
	e.Fields = slices.DeleteFunc(e.Fields, func(f journal.Field) bool { return f.Form == journal.Retracted })
	stays := map[string]bool{}
	for _, f := range e.Fields {
		stays[f.ID] = true
	}
	for it := range tx.Items(pubsub.ItemQuery{NoPayload: true}) {
		if !stays[it.ID] {
			removed = append(removed, it)
		}
		if filtered {
			e.Fields = append(e.Fields, removal(tx, journal.Displaced, it))
		}
	}
	return removed
}

// planUpdate is planImage for the other types. It puts the entry's retractions first,
// since they are made first.
func planUpdate(tx *pubsub.Tx, e *journal.Entry, filtered bool, by author) (removed []pubsub.Item) {
	var retracted, written, displaced []journal.Field
	for _, f := range e.Fields {
		if f.Form == journal.Retracted {
			// To retract what is missing does nothing. But for one who may not know that it
			// is missing, that must be refused like an item which it may not know of.
			old, there := tx.Item(f.ID)
			if there || !by.knowsIDs(tx, e.Publisher) {
				removed = append(removed, pubsub.Item{ID: f.ID})
			}
			if !there {
				old = pubsub.Item{ID: f.ID, Label: f.Token}
			}
			retracted = append(retracted, removal(tx, f.Form, old))
			continue
		}
		if written = append(written, f); filtered {
			if old, ok := tx.Item(f.ID); ok && (old.Label != f.Token || old.Publisher != e.Publisher) {
				displaced = append(displaced, removal(tx, journal.Displaced, old))
			}
		}
	}
	e.Fields = slices.Concat(retracted, written, displaced)
	return removed
}

// writeFields writes an entry's fields as items, and completes it with ids and its number.
func writeFields(tx *pubsub.Tx, e *journal.Entry, base uint64, by author) error {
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
		if err := by.change(tx, c); err != nil {
			return err
		}
	}
	e.Seq = tx.Revision()
	for i, it := range c.Items {
		written[i].ID, e.Seq = it.ID, it.Revision
	}
	return nil
}
