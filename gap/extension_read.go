package gap

import (
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/gap/internal/link"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// mayRead returns nil if the node is a topic whose items an entity may have.
func mayRead(tx *pubsub.Tx, reader wire.JID) error {
	if err := tx.Authorize(reader, pubsub.ActionRetrieve); err != nil {
		return err
	}
	return needTopic(tx)
}

// mayFollow is mayRead for an entity that is to have them on a link.
func mayFollow(tx *pubsub.Tx, reader wire.JID) error {
	if err := mayRead(tx, reader); err != nil {
		return err
	}
	return tx.Authorize(reader, pubsub.ActionSubscribe)
}

func needTopic(tx *pubsub.Tx) error {
	if !isTopic(tx) {
		return refuse(wire.Cancel, wire.ItemNotFound, "the node %.64q is not a topic: its %s is 0", tx.Key().Node, FieldJournal)
	}
	return nil
}

// render returns a journalled publish as a viewer may see it, if at all.
func render(tx *pubsub.Tx, viewer wire.JID, e journal.Entry) (Publish, bool) {
	p := Publish{Topic: tx.Key().Node, Source: sourceOf(tx.Key()), SourceSeq: e.Seq, Type: Type(e.Type), Keep: e.Keep}
	sees := func(id, token string) bool {
		return tx.Visible(viewer, pubsub.Item{ID: id, Label: token, Revision: e.Seq, Publisher: e.Publisher, Published: tx.Now()})
	}
	concerned := p.Type == TypeDrop
	for _, f := range e.Fields {
		if !sees(f.ID, f.Token) {
			continue
		}
		concerned = true
		switch f.Form {
		case journal.Named:
			p.Fields = append(p.Fields, Field{Token: f.Token, raw: f.Payload})
		case journal.Displaced:
			succeeded := func(n journal.Field) bool { return n.Form != f.Form && n.ID == f.ID && sees(n.ID, n.Token) }
			if !p.Type.replaces() && !slices.ContainsFunc(e.Fields, succeeded) {
				p.Fields = append(p.Fields, Field{ID: f.ID, Retract: true})
				if p.Type == TypeNone {
					p.Type = TypeUpdate
				}
			}
		default:
			p.Fields = append(p.Fields, Field{ID: f.ID, Token: f.Token, Retract: f.Form == journal.Retracted, raw: f.Payload})
		}
	}
	if e.Token == "" || sees("", e.Token) {
		p.Token = e.Token
		if tx.Config().Values.Get("pubsub#itemreply") == "publisher" {
			p.Publisher = e.Publisher
		}
		concerned = concerned || !slices.ContainsFunc(e.Fields, func(f journal.Field) bool { return f.Form != journal.Displaced })
	}
	return p, concerned
}

// readImage returns the part of a topic's image at a place, within size bytes but for
// its first field, the next place or zero, and how many bytes it read, hidden or not.
//
// Parts follow the items in the order of their revisions. With chase they also carry
// what changes meanwhile, so that together they are the image at the last one's
// revision. Without, they leave out the fields that change, for the journal to bring.
func readImage(tx *pubsub.Tx, viewer wire.JID, at link.Place, size int, chase bool) (Publish, link.Place, int) {
	p := Publish{Topic: tx.Key().Node, Source: sourceOf(tx.Key()), Type: TypeUpdate, Part: encodePlace(at)}
	known := max(at.Start, at.After)
	if at == (link.Place{}) || known < tx.Horizon() || known > tx.Revision() {
		at, known = link.Place{Start: tx.Revision()}, tx.Revision()
		p.Type, p.Part = TypeImage, ""
	}
	most := tx.Limits().ItemsPerRequest
	query := pubsub.ItemQuery{After: at.After, Before: at.Start + 1}
	var removals []pubsub.Item
	if chase && known < tx.Revision() {
		query.Before = 0
		for it := range tx.Removals(known) {
			if removals = append(removals, it); len(removals) > most {
				break
			}
		}
	}
	read, bytes, full := 0, 0, false
	add := func(it pubsub.Item, removed bool) {
		bytes += fieldSize(it.ID, it.Label, it.Payload)
		if full = full || read == most || (bytes > size && read > 0); full {
			return
		}
		read, at.After = read+1, it.Revision
		if tx.Visible(viewer, it) {
			p.Fields = append(p.Fields, itemField(it, removed))
		}
	}
	for it := range tx.Items(query) {
		for ; len(removals) > 0 && removals[0].Revision < it.Revision; removals = removals[1:] {
			add(removals[0], true)
		}
		if add(it, false); full {
			break
		}
	}
	for _, it := range removals {
		add(it, true)
	}
	if len(p.Fields) > 0 && !slices.ContainsFunc(p.Fields, func(f Field) bool { return f.Token != p.Fields[0].Token }) {
		p.Token = p.Fields[0].Token
	}
	if full {
		p.Next = encodePlace(at)
		return p, at, bytes
	}
	p.SourceSeq, p.Keep = tx.Revision(), tx.Config().MaxItems
	return p, link.Place{}, bytes
}

// itemField sends an item as its bare payload where that names it.
func itemField(it pubsub.Item, removed bool) Field {
	f := Field{ID: it.ID, Token: it.Label, Retract: removed, raw: it.Payload}
	tag := strings.TrimPrefix(string(it.Payload), "<")
	tag = tag[:max(strings.IndexAny(tag, " />"), 0)]
	if tag[strings.IndexByte(tag, ':')+1:] != it.ID {
		return f
	}
	if it.ID == "item" || it.ID == "retract" {
		if el, err := it.Payload.Element(); err != nil || isWrapper(el) {
			return f
		}
	}
	f.ID = ""
	return f
}
