package gap

import (
	"iter"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/gap/internal/link"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// reading is a topic as one entity may know it. All that gap tells of a topic comes
// through one.
type reading struct {
	tx     *pubsub.Tx
	reader pubsub.Reader
	entity wire.JID
	// since is the earliest position from which the entity may be told. Where that is
	// not known, the position must also be one at which a link saw it have access.
	since uint64
	known bool
}

// read returns a node as an entity may know it, whether or not it is a topic.
func read(tx *pubsub.Tx, entity wire.JID) (reading, error) {
	reader, err := tx.Reader(entity)
	if err != nil {
		return reading{}, err
	}
	since, known := reader.Since()
	return reading{tx: tx, reader: reader, entity: entity, since: since, known: known}, nil
}

func readTopic(tx *pubsub.Tx, entity wire.JID) (reading, error) {
	r, err := read(tx, entity)
	if err == nil {
		err = needTopic(tx)
	}
	return r, err
}

// followTopic is readTopic for an entity that is to have the topic on a link.
func followTopic(tx *pubsub.Tx, entity wire.JID) (reading, error) {
	r, err := readTopic(tx, entity)
	if err == nil {
		err = tx.Authorize(entity, pubsub.ActionSubscribe)
	}
	return r, err
}

func needTopic(tx *pubsub.Tx) error {
	if !isTopic(tx) {
		return refuse(wire.Cancel, wire.ItemNotFound, "the node %.64q is not a topic: its %s is 0, or it keeps no items", tx.Key().Node, FieldJournal)
	}
	return nil
}

// sees asks about an item as if it were there. Whether its time may be told is settled
// by the position that it follows.
func (r *reading) sees(it pubsub.Item) bool {
	it.Published = r.tx.Now()
	return r.reader.Sees(it)
}

// sight is the entity's [journal.Sight].
func (r *reading) sight(e *journal.Entry, field int) bool {
	it := pubsub.Item{Label: e.Token, Revision: e.Seq, Publisher: e.Publisher}
	if field == journal.OwnToken {
		return e.Token == "" || r.sees(it)
	}
	f := &e.Fields[field]
	if it.ID, it.Label, it.Payload = f.ID, f.Token, f.Payload; !f.Owner.IsZero() {
		it.Publisher = f.Owner
	}
	return r.sees(it)
}

func namesPublishers(cfg *pubsub.Config) bool {
	return cfg.Values.Get("pubsub#itemreply") == "publisher"
}

// render returns a journalled publish as the entity may see it, if at all.
func (r *reading) render(e *journal.Entry) (frame, bool) {
	p, shown := render(r.tx.Key(), e, r.sight)
	if !namesPublishers(r.tx.Config()) {
		p.Publisher = wire.JID{}
	}
	return frameOf(p), shown
}

// render returns what a sight leaves of an entry, and whether that is worth a publish.
func render(key pubsub.NodeKey, e *journal.Entry, sees journal.Sight) (Publish, bool) {
	p := Publish{Topic: key.Node, Source: sourceOf(key), SourceSeq: e.Seq, Type: Type(e.Type), Keep: e.Keep}
	concerned, empty := p.Type == TypeDrop, true
	for i, f := range e.Fields {
		if f.Form != journal.Displaced {
			empty = false
		} else if concerned && p.Type.replaces() {
			continue // an image removes without naming
		}
		if !sees(e, i) {
			continue
		}
		concerned = true
		switch f.Form {
		case journal.Named:
			p.Fields = append(p.Fields, Field{Token: f.Token, raw: f.Payload})
		case journal.Displaced:
			if !p.Type.replaces() && !succeeded(e, f.ID, sees) {
				p.Fields = append(p.Fields, Field{ID: f.ID, Retract: true})
				if p.Type == TypeNone {
					p.Type = TypeUpdate
				}
			}
		default:
			p.Fields = append(p.Fields, Field{ID: f.ID, Token: f.Token, Retract: f.Form == journal.Retracted, raw: f.Payload})
		}
	}
	if sees(e, journal.OwnToken) {
		p.Token, p.Publisher, concerned = e.Token, e.Publisher, concerned || empty
	}
	return p, concerned
}

// succeeded says whether what an entry does to a displaced id can be seen.
func succeeded(e *journal.Entry, id string, sees journal.Sight) bool {
	for i, f := range e.Fields {
		if f.ID == id && f.Form != journal.Displaced && sees(e, i) {
			return true
		}
	}
	return false
}

// imaging says how an image that comes in parts deals with changes between them.
type imaging int

const (
	// The parts carry the changes, so together they are the image at the last one's revision.
	chased imaging = iota
	// As chased, from a place that the entity has named itself.
	chasedFromClaim
	// The parts leave out the fields that change, for the journal to bring.
	unchased
)

// horizon is the earliest revision from which an image can go on.
func (r *reading) horizon(how imaging) uint64 {
	if how == chasedFromClaim {
		return r.reader.Horizon()
	}
	return max(r.since, r.tx.Horizon())
}

// removals yields those after a revision that is within the horizon.
func (r *reading) removals(after uint64) iter.Seq[pubsub.Item] {
	if after >= r.reader.Horizon() {
		return r.reader.Removals(after)
	}
	return func(yield func(pubsub.Item) bool) { // a link has seen the access that the node cannot vouch for
		for it := range r.tx.Removals(after) {
			if r.sees(it) && !yield(it) {
				return
			}
		}
	}
}

// image returns the part of the topic's image at a place, within size bytes but for its
// first field. Parts follow the items in the order of their revisions. Where they are cut,
// and what they cost, depends only on what the entity sees, except that a part ends once it has
// passed over so many hidden items.
func (r *reading) image(at link.Place, size, hidden int, how imaging) link.Part[Publish] {
	tx := r.tx
	p := Publish{Topic: tx.Key().Node, Source: sourceOf(tx.Key()), Type: TypeUpdate, Part: encodePlace(at)}
	known := max(at.Start, at.After)
	if at == (link.Place{}) || known < r.horizon(how) || known > tx.Revision() {
		at, known = link.Place{Start: tx.Revision()}, tx.Revision()
		p.Type, p.Part = TypeImage, ""
	}
	most := tx.Limits().ItemsPerRequest
	query := pubsub.ItemQuery{After: at.After, Before: at.Start + 1}
	var removals []pubsub.Item
	if how != unchased && known < tx.Revision() {
		query.Before = 0
		for it := range r.removals(known) {
			if removals = append(removals, it); len(removals) > most {
				break
			}
		}
	}
	bytes, passed, full := 0, 0, false
	add := func(it pubsub.Item, removed bool) {
		bytes += fieldSize(it.ID, it.Label, it.Payload)
		if full = full || len(p.Fields) == most || (bytes > size && len(p.Fields) > 0); !full {
			p.Fields, at.After = append(p.Fields, itemField(it, removed)), it.Revision
		}
	}
	for it, shown := range r.items(query) {
		for ; len(removals) > 0 && removals[0].Revision < it.Revision; removals = removals[1:] {
			add(removals[0], true)
		}
		if shown {
			add(it, false)
		} else if passed++; passed == hidden && !full {
			at.After, full = it.Revision, true
		}
		if full {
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
	} else {
		p.SourceSeq, p.Keep, at = tx.Revision(), keep(tx, tx.Len()), link.Place{}
	}
	return link.Part[Publish]{Frame: frameOf(p), Next: at, Read: tx.Revision(), Bytes: bytes, Passed: passed}
}

// maxHidden is how many hidden items one request, or one part of an image on a link, passes over.
const maxHidden = 4096

// items yields those that q selects, and whether the entity sees each. It reads no hidden payload.
func (r *reading) items(q pubsub.ItemQuery) iter.Seq2[pubsub.Item, bool] {
	return func(yield func(pubsub.Item, bool) bool) {
		if q.NoPayload = r.tx.Traits().Filtered; !q.NoPayload {
			r.reader.Items(q)(func(it pubsub.Item) bool { return yield(it, true) })
			return
		}
		for it := range r.tx.Items(q) {
			whole, shown := it, r.reader.Sees(it)
			if shown {
				whole, shown = r.reader.Item(it.ID)
			}
			if whole.Revision = it.Revision; !yield(whole, shown) {
				return
			}
		}
	}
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
