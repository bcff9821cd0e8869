package journal

import (
	"encoding/binary"
	"fmt"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Entry is one publish.
type Entry struct {
	// Seq is the publish's revision.
	Seq uint64
	// Type and Token are as published, and Publisher is a bare JID or zero.
	Type, Token string
	Publisher   wire.JID
	// Keep is how many items the node kept at the time, or zero.
	Keep   int
	Fields []Field
	// Drops takes the earlier entries out of the journal. It is not stored.
	Drops bool
}

// Field is an item that a publish wrote or removed.
type Field struct {
	Form      Form
	ID, Token string
	// Payload is that of an item written.
	Payload wire.Raw
	// Owner is who had published an item that is removed, or zero if that does not matter.
	Owner wire.JID
}

// Sight says whether some reader may see the field of an entry at an index, or with
// [OwnToken] the token of the entry itself.
type Sight func(e *Entry, field int) bool

// OwnToken is the index before that of an entry's first field.
const OwnToken = -1

// Size is about how many bytes the entry's fields hold.
func (e *Entry) Size() (size int) {
	for _, f := range e.Fields {
		size += len(f.ID) + len(f.Token) + len(f.Payload)
	}
	return size
}

// Form says how a field is sent.
type Form uint64

// The forms. Their values are stored.
const (
	Named     Form = iota // as its payload, whose name is its id
	Item                  // with its id
	Retracted             // as a removal
	Displaced             // as a removal, only to who cannot see what took its place
)

func (f Form) removes() bool { return f == Retracted || f == Displaced }

// Records are runs of varints and of strings, each after its length as a varint.
// Readers ignore what follows the parts that they know, so both can grow.
//
//	head:  kept, floor, last, end, count, and large unless it is zero
//	entry: type, token, publisher, keep, number of fields, {form, id, token, payload}...
//
// A removal has its owner, or nothing, in place of a payload.

func (h head) encode() string {
	b := make([]byte, 0, 6*binary.MaxVarintLen64)
	for _, n := range [...]uint64{h.kept, h.floor, h.last, h.end, h.count} {
		b = binary.AppendUvarint(b, n)
	}
	if h.large != 0 {
		b = binary.AppendUvarint(b, h.large)
	}
	return string(b)
}

// decodeHead takes a damaged head for none, which ends all earlier positions.
func decodeHead(value string) head {
	r := reader{rest: value}
	h := head{kept: r.number(), floor: r.number(), last: r.number(), end: r.number(), count: r.number()}
	if r.rest != "" {
		h.large = r.number()
	}
	if r.damaged {
		return head{}
	}
	return h
}

// Encode returns the entry as it is stored, without its Seq.
func (e *Entry) Encode() string {
	size := 64 + len(e.Token) + len(e.Publisher.String()) + 8*len(e.Fields) + e.Size()
	b := appendTexts(make([]byte, 0, size), e.Type, e.Token, e.Publisher.String())
	b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(e.Keep)), uint64(len(e.Fields)))
	for _, f := range e.Fields {
		last := string(f.Payload)
		if f.Form.removes() {
			last = f.Owner.String()
		}
		b = appendTexts(binary.AppendUvarint(b, uint64(f.Form)), f.ID, f.Token, last)
	}
	return string(b)
}

func appendTexts(b []byte, texts ...string) []byte {
	for _, text := range texts {
		b = append(binary.AppendUvarint(b, uint64(len(text))), text...)
	}
	return b
}

// DecodeEntry undoes [Entry.Encode].
func DecodeEntry(seq uint64, value string) (Entry, error) {
	r := reader{rest: value}
	e := Entry{Seq: seq, Type: r.text(), Token: r.text()}
	e.Publisher = r.jid()
	e.Keep = int(r.number())
	for n := r.number(); n > 0 && !r.damaged; n-- {
		f := Field{Form: Form(r.number()), ID: r.text(), Token: r.text()}
		if f.Form.removes() {
			f.Owner = r.jid()
		} else {
			f.Payload = wire.Raw(r.text())
			r.damaged = r.damaged || f.Form > Displaced || (f.Payload != "" && !f.Payload.Valid())
		}
		e.Fields = append(e.Fields, f)
	}
	if r.damaged {
		return Entry{}, fmt.Errorf("the journal entry %d is damaged", seq)
	}
	return e, nil
}

type reader struct {
	rest    string
	damaged bool
}

func (r *reader) number() uint64 {
	n, size := binary.Uvarint([]byte(r.rest[:min(len(r.rest), binary.MaxVarintLen64)]))
	if size <= 0 {
		r.damaged = true
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

func (r *reader) text() string {
	n := r.number()
	if n > uint64(len(r.rest)) {
		r.damaged = true
		return ""
	}
	text := r.rest[:n]
	r.rest = r.rest[n:]
	return text
}

// jid reads an address, which may be zero.
func (r *reader) jid() wire.JID {
	text := r.text()
	if text == "" {
		return wire.JID{}
	}
	j, err := wire.AsRouted.ParseJID(text)
	r.damaged = r.damaged || err != nil
	return j
}
