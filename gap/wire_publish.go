package gap

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Type says what a [Publish] does to its topic's image.
type Type string

// The publish types of XEP-0040 §3.1.
const (
	TypeNone       Type = ""           // each field is a new item
	TypeUpdate     Type = "update"     // the fields replace those with the same keys
	TypeCorrection Type = "correction" // as an update, and the old values were wrong
	TypeImage      Type = "image"      // the fields replace all
	TypeAdd        Type = "add"        // as an image
	TypeDrop       Type = "drop"       // all fields go
	TypeSnapshot   Type = "snapshot"   // a request for an image
)

func (t Type) replaces() bool { return t == TypeImage || t == TypeAdd }

// Publish is a <publish/>. A publisher sets the first four fields at most.
type Publish struct {
	// Topic is the name of the node.
	Topic string
	// Type says what the Fields mean.
	Type Type
	// Token is the permission token, or empty for a publish that all may see.
	Token string
	// Fields are the children.
	Fields []Field

	// Source is the opaque name of what counts SourceSeq.
	Source string
	// SourceSeq rises with each publish of the source, not always by one. It is zero
	// in a heartbeat, in the drop with which a topic leaves a link, and where Next is set.
	SourceSeq uint64
	// Publisher is who published, if the service says.
	Publisher wire.JID
	// Linked says that the publish came over a link, with the number LinkSeq.
	Linked  bool
	LinkSeq uint64

	// The rest are our additions.

	// Prev is the SourceSeq that the link last gave for this topic. It is zero in an
	// image that starts the topic afresh.
	Prev uint64
	// Keep is how many fields the topic holds; past that its oldest go. At zero none do.
	Keep int
	// Part and Next chain the parts of an image too large for one stanza: Next is
	// the Part of the one that follows. The first part is an image, the others updates.
	Part, Next string
	// Sum, in a heartbeat, adds up the last SourceSeq of each of the link's topics,
	// less one for each whose first image is still to come.
	Sum uint64
}

// Field is a child of a [Publish], and an item of the topic's node.
type Field struct {
	// ID is the item's id where that is not the name of the Payload: for items of
	// XEP-0060 publishes, and of publishes with no type.
	ID string
	// Payload is the content, or nil.
	Payload *wire.Element
	// Token, if set, is this field's permission token in place of the publish's.
	Token string
	// Retract says that the item with the ID is removed.
	Retract bool

	raw wire.Raw // on the service, in place of Payload
}

// Key is the id of the field's item.
func (f Field) Key() string {
	if f.ID == "" && f.Payload != nil {
		return f.Payload.Name
	}
	return f.ID
}

// Fields returns a field for each payload, keyed by its element name.
func Fields(payloads ...*wire.Element) []Field {
	fields := make([]Field, len(payloads))
	for i, payload := range payloads {
		fields[i].Payload = payload
	}
	return fields
}

// Element returns the <publish/> element.
func (p Publish) Element() *wire.Element {
	linkSeq := ""
	if p.Linked {
		linkSeq = decimal(p.LinkSeq)
	}
	el := wire.New(NS, "publish", "ns", p.Topic, "type", string(p.Type), "linkseq", linkSeq,
		"sourceseq", nonZero(p.SourceSeq), "from", p.Source, "publisher", p.Publisher.String(), "permtoken", p.Token)
	setOurs(el, "prev", nonZero(p.Prev))
	setOurs(el, "keep", nonZero(uint64(max(p.Keep, 0))))
	setOurs(el, "part", p.Part)
	setOurs(el, "next", p.Next)
	setOurs(el, "sum", nonZero(p.Sum))
	if p.Type == TypeNone {
		setOurs(el, "ids", encodeList(p.Fields, "", func(f Field) string { return f.ID }))
	}
	setOurs(el, "tokens", encodeList(p.Fields, p.Token, func(f Field) string { return cmp.Or(f.Token, p.Token) }))
	for _, f := range p.Fields {
		switch {
		case f.Retract:
			el.Add(wire.New(wire.NSEvent, "retract", "id", f.ID))
		case f.ID != "" && p.Type != TypeNone:
			el.Add(wire.New(wire.NSEvent, "item", "id", f.ID).Add(f.Payload, f.raw))
		default:
			el.Add(f.Payload, f.raw)
		}
	}
	return el
}

// encodeList writes a value for each field, or nothing if all have the usual one.
func encodeList(fields []Field, usual string, value func(Field) string) string {
	if !slices.ContainsFunc(fields, func(f Field) bool { return value(f) != usual }) {
		return ""
	}
	values := make([]string, len(fields))
	for i, f := range fields {
		values[i] = url.QueryEscape(value(f))
	}
	return strings.Join(values, ",")
}

// DecodePublish reads a <publish/>. It takes any type, since the XEP lets more be
// defined. Its error matches [wire.BadRequest].
func DecodePublish(el *wire.Element) (Publish, error) {
	if !el.Is(NS, "publish") {
		return Publish{}, errBadRequest("the element is not a <publish/> in %s", NS)
	}
	var r attrReader
	if p := r.publish(el); r.err == nil {
		return p, nil
	}
	return Publish{}, r.err
}

func (r *attrReader) publish(el *wire.Element) Publish {
	const maxKeep = 1<<31 - 1
	p := Publish{
		Topic: el.Attr("ns"), Type: Type(el.Attr("type")), Token: el.Attr("permtoken"), Source: el.Attr("from"),
		SourceSeq: r.optional("sourceseq", el.Attr("sourceseq")),
		Linked:    el.Attr("linkseq") != "",
		LinkSeq:   r.optional("linkseq", el.Attr("linkseq")),
		Prev:      r.optional("prev", ours(el, "prev")),
		Keep:      int(min(r.optional("keep", ours(el, "keep")), maxKeep)),
		Part:      ours(el, "part"), Next: ours(el, "next"),
		Sum: r.optional("sum", ours(el, "sum")),
	}
	if p.Topic == "" {
		r.fail("<publish/> needs an ns")
	}
	if publisher := el.Attr("publisher"); publisher != "" {
		var err error
		if p.Publisher, err = wire.AsRouted.ParseJID(publisher); err != nil {
			r.fail("the publisher is not a JID")
		}
	}
	if strings.TrimSpace(el.Text()) != "" {
		r.fail("the text of a publish must be inside its fields")
	}
	for child := range el.Elements() {
		if p.Type != TypeNone && isWrapper(child) {
			p.Fields = append(p.Fields, r.wrapped(child))
		} else {
			p.Fields = append(p.Fields, Field{Payload: child})
		}
	}
	if p.Type == TypeNone {
		for i, id := range r.list(el, "ids", len(p.Fields)) {
			p.Fields[i].ID = id
		}
	}
	for i, token := range r.list(el, "tokens", len(p.Fields)) {
		if token != p.Token {
			p.Fields[i].Token = token
		}
	}
	return p
}

// isWrapper says whether a child is XEP-0060's way of naming an item.
func isWrapper(el *wire.Element) bool {
	return el.Is(wire.NSEvent, "item") || el.Is(wire.NSEvent, "retract")
}

func (r *attrReader) wrapped(el *wire.Element) Field {
	f := Field{ID: el.Attr("id"), Retract: el.Name == "retract"}
	if f.ID == "" {
		r.fail("<%s/> needs an id", el.Name)
	}
	for payload := range el.Elements() {
		if f.Payload != nil || f.Retract {
			r.fail("<%s/> has too many children", el.Name)
		}
		f.Payload = payload
	}
	return f
}

func (r *attrReader) list(el *wire.Element, name string, n int) []string {
	text := ours(el, name)
	if text == "" {
		return nil
	}
	if strings.Count(text, ",")+1 != n {
		r.fail("%s must have a value for each field", name)
		return nil
	}
	values := strings.Split(text, ",")
	for i := range values {
		var err error
		if values[i], err = url.QueryUnescape(values[i]); err != nil || !isText(values[i]) {
			r.fail("%s is not a list of escaped text", name)
		}
	}
	return values
}

// isText says whether XML can hold s.
func isText(s string) bool {
	return s == strings.ToValidUTF8(s, "") && !strings.ContainsFunc(s, func(r rune) bool {
		return (r < ' ' && r != '\t' && r != '\n' && r != '\r') || r == 0xFFFE || r == 0xFFFF
	})
}
