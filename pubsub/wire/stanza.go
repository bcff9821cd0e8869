package wire

import (
	"iter"
	"slices"
)

// Kind is the name of a stanza's element.
type Kind string

// The kinds of stanza.
const (
	IQ       Kind = "iq"
	Message  Kind = "message"
	Presence Kind = "presence"
)

// Values of a stanza's type attribute.
const (
	TypeGet         = "get"
	TypeSet         = "set"
	TypeResult      = "result"
	TypeError       = "error"
	TypeHeadline    = "headline"
	TypeUnavailable = "unavailable"
)

// Stanza is an IQ, message or presence, whatever stream it travels on. Its
// children in the stream's own namespace, such as <body/>, are in [NSClient].
// Copies share their Payload.
type Stanza struct {
	Kind           Kind
	ID, Type, Lang string
	From, To       JID
	Payload        []Content
}

func isStanza(e *Element) bool {
	if e == nil {
		return false
	}
	kind := Kind(e.Name)
	return (kind == IQ || kind == Message || kind == Presence) &&
		(e.Space == NSClient || e.Space == nsComponent || e.Space == nsServer || e.Space == "")
}

// ParseStanza is [Parse] and then [DecodeStanza].
func ParseStanza(s string) (Stanza, error) {
	e, err := Parse(s)
	if err != nil {
		return Stanza{}, err
	}
	return DecodeStanza(e)
}

// DecodeStanza reads a stanza in the client, server or component namespace, or
// in none. The stanza shares e's child elements and drops the text between
// them. Its addresses are read by the rules [PRECIS]. The error is a [*Rejected].
func DecodeStanza(e *Element) (Stanza, error) { return PRECIS.DecodeStanza(e) }

// DecodeStanza is the function [DecodeStanza] with these rules for the addresses.
func (r AddressRules) DecodeStanza(e *Element) (Stanza, error) {
	if !isStanza(e) {
		return Stanza{}, reject(e, badRequest("the element is not a stanza"))
	}
	s := Stanza{Kind: Kind(e.Name), ID: e.Attr("id"), Type: e.Attr("type")}
	s.Lang, _ = e.lookup(nsXML, "lang")
	var err error
	if s.From, err = r.parseOptional(e.Attr("from")); err == nil {
		s.To, err = r.parseOptional(e.Attr("to"))
	}
	if err != nil {
		return Stanza{}, reject(e, asError(err))
	}
	if s.Kind == IQ && !s.IsRequest() && s.Type != TypeResult && s.Type != TypeError {
		return Stanza{}, reject(e, badRequest("an IQ's type is get, set, result or error, not %s", quote(s.Type)))
	}
	for _, c := range e.Children {
		switch c := c.(type) {
		case *Element:
			if c == nil {
				continue
			}
			if c.Space == e.Space && c.Space != "" || !c.ownsDefault {
				c = adopt(c, e.Space)
			}
			s.Payload = append(s.Payload, c)
		case Raw:
			s.Payload = append(s.Payload, c)
		}
	}
	return s, nil
}

func reject(e *Element, err *Error) *Rejected {
	if e == nil {
		return &Rejected{Err: err}
	}
	return &Rejected{Head: &Element{Space: e.Space, Prefix: e.Prefix, Name: e.Name, Attrs: e.Attrs}, Err: err}
}

// adopt returns e with the stream's namespace, as far down as it is inherited,
// replaced by NSClient. It copies what it changes.
func adopt(e *Element, stream string) *Element {
	if stream == NSClient || e.Space != stream && e.defaultSpace() != stream {
		return e
	}
	adopted := *e
	if e.Space == stream {
		adopted.Space, adopted.Prefix = NSClient, ""
	} else {
		adopted.ambient = NSClient
	}
	adopted.Children = slices.Clone(e.Children)
	for i, c := range e.Children {
		if c, ok := c.(*Element); ok && c != nil && !c.ownsDefault {
			adopted.Children[i] = adopt(c, stream)
		}
	}
	return &adopted
}

// Append appends the stanza to b. It declares no namespace, so that the stanza
// and its children in [NSClient] take the stream's.
func (s Stanza) Append(b []byte) []byte {
	w := writer{b: b}
	w.stanza(&s)
	return w.b
}

// String returns what [Stanza.Append] writes.
func (s Stanza) String() string {
	w := writer{b: make([]byte, 0, s.Size())}
	w.stanza(&s)
	return w.string()
}

// Size returns how many bytes [Stanza.Append] writes.
func (s Stanza) Size() int {
	w := writer{counting: true}
	w.stanza(&s)
	return w.n
}

func (w *writer) stanza(s *Stanza) {
	name := validName(string(s.Kind))
	w.put("<")
	w.put(name)
	w.optional(" type", s.Type)
	w.optional(" id", s.ID)
	w.optional(" from", s.From.s)
	w.optional(" to", s.To.s)
	w.optional(" xml:lang", s.Lang)
	if len(s.Payload) == 0 {
		w.put("/>")
		return
	}
	w.put(">")
	for _, c := range s.Payload {
		switch c := c.(type) {
		case *Element:
			if c != nil && c.Space == NSClient && c.Prefix == "" {
				w.root(c, NSClient)
			} else {
				w.root(c, unknownDefault)
			}
		case Text:
			w.text(string(c))
		case Raw:
			w.put(string(c))
		}
	}
	w.put("</")
	w.put(name)
	w.put(">")
}

func (w *writer) optional(attr, value string) {
	if value != "" {
		w.put(attr)
		w.value(value)
	}
}

// Child returns the first child with this namespace and name, or nil.
func (s Stanza) Child(space, name string) *Element { return find(s.Payload, space, name) }

// Elements yields the child elements.
func (s Stanza) Elements() iter.Seq[*Element] { return elements(s.Payload) }

// First returns the first child element, or nil.
func (s Stanza) First() *Element {
	for e := range s.Elements() {
		return e
	}
	return nil
}

// IsRequest reports whether s is an IQ get or set, which must be answered.
func (s Stanza) IsRequest() bool { return s.Kind == IQ && (s.Type == TypeGet || s.Type == TypeSet) }

// Result returns the successful reply to s. Nil and empty content is left out.
func (s Stanza) Result(payload ...Content) Stanza {
	return Stanza{Kind: s.Kind, ID: s.ID, Type: TypeResult, From: s.To, To: s.From, Payload: appendContent(nil, payload)}
}

// Refuse returns the error reply to s. It holds e.Echo and the error, and
// never repeats the request, which may be large.
func (s Stanza) Refuse(e *Error) Stanza {
	reply := s.Result(e.Echo, e.Element())
	reply.Type = TypeError
	return reply
}

// Err returns the error that s carries if its type is "error", and else nil.
// A missing or unreadable condition is [UndefinedCondition].
func (s Stanza) Err() *Error {
	if s.Type != TypeError {
		return nil
	}
	var cause, echo *Element
	for e := range s.Elements() {
		if e.Is(NSClient, "error") {
			cause = e
		} else if echo == nil {
			echo = e
		}
	}
	err := decodeError(cause)
	err.Echo = echo
	return err
}
