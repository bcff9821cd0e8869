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
	// Keep is the node's max_items at the time.
	Keep   int
	Fields []Field
	// Drops takes the earlier entries out of the journal. It is not stored.
	Drops bool
}

// Field is an item that a publish wrote or removed.
type Field struct {
	Form      Form
	ID, Token string
	Payload   wire.Raw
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

// Records are runs of varints and of strings, each after its length as a varint.
// Readers ignore what follows the parts that they know, so both can grow.
//
//	head:  kept, floor, last, end, count
//	entry: type, token, publisher, keep, number of fields, {form, id, token, payload}...

func (h head) encode() string {
	b := make([]byte, 0, 5*binary.MaxVarintLen64)
	for _, n := range [...]uint64{h.kept, h.floor, h.last, h.end, h.count} {
		b = binary.AppendUvarint(b, n)
	}
	return string(b)
}

// decodeHead takes a damaged head for none, which ends all earlier positions.
func decodeHead(value string) head {
	r := reader{rest: value}
	if h := (head{r.number(), r.number(), r.number(), r.number(), r.number()}); !r.damaged {
		return h
	}
	return head{}
}

func (e Entry) encode() string {
	size := 64 + len(e.Token) + len(e.Publisher.String())
	for _, f := range e.Fields {
		size += 8 + len(f.ID) + len(f.Token) + len(f.Payload)
	}
	b := appendTexts(make([]byte, 0, size), e.Type, e.Token, e.Publisher.String())
	b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(e.Keep)), uint64(len(e.Fields)))
	for _, f := range e.Fields {
		b = appendTexts(binary.AppendUvarint(b, uint64(f.Form)), f.ID, f.Token, string(f.Payload))
	}
	return string(b)
}

func appendTexts(b []byte, texts ...string) []byte {
	for _, text := range texts {
		b = append(binary.AppendUvarint(b, uint64(len(text))), text...)
	}
	return b
}

func decodeEntry(seq uint64, value string) (Entry, error) {
	r := reader{rest: value}
	e := Entry{Seq: seq, Type: r.text(), Token: r.text()}
	err := e.Publisher.UnmarshalText([]byte(r.text()))
	e.Keep = int(r.number())
	for n := r.number(); n > 0 && !r.damaged; n-- {
		e.Fields = append(e.Fields, Field{Form(r.number()), r.text(), r.text(), wire.Raw(r.text())})
	}
	if r.damaged || err != nil {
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
