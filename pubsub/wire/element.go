package wire

import (
	"iter"
	"strings"
)

// Content is what an element holds: an [*Element], [Text] or [Raw].
type Content interface{ content() }

// Text is character data, unescaped.
type Text string

// Raw is one serialised element that declares every namespace it uses, its
// default namespace included. It is spliced into output unchecked, so make it
// with [Element.Raw], never from untrusted text.
type Raw string

func (*Element) content() {}
func (Text) content()     {}
func (Raw) content()      {}

// Element parses r.
func (r Raw) Element() (*Element, error) { return Parse(string(r)) }

// Attr is an attribute. Namespace declarations are not attributes.
type Attr struct{ Space, Prefix, Name, Value string }

// Element is an XML element. Space is its namespace, always spelt out: ""
// means none, not the parent's. Prefix is only a preference for writing.
//
// Methods that read are safe on a nil *Element, so look-ups chain, and they
// see a [Raw] child as the element it holds.
type Element struct {
	Space, Prefix, Name string
	Attrs               []Attr // no two with the same Space and Name
	Children            []Content

	scope       *scope // the prefixes in scope where it was read
	ambient     string // the default namespace there, if it has a prefix
	ownsScope   bool   // the innermost declarations in scope are its own
	ownsDefault bool   // it had an xmlns attribute
}

// New returns an element with attributes given as name, value pairs. A pair
// whose value is "" is left out.
func New(space, name string, attrs ...string) *Element {
	n := 0
	for i := 1; i < len(attrs); i += 2 {
		if attrs[i] != "" {
			n++
		}
	}
	e := withRoomFor(n)
	e.Space, e.Name = space, name
	for i := 1; i < len(attrs); i += 2 {
		if attrs[i] != "" {
			e.Set(attrs[i-1], attrs[i])
		}
	}
	return e
}

// withRoomFor returns an empty element. Most have an attribute or two, which then share
// its allocation.
func withRoomFor(attrs int) *Element {
	switch attrs {
	case 0:
		return new(Element)
	case 1:
		e := new(struct {
			Element
			room [1]Attr
		})
		e.Attrs = e.room[:0]
		return &e.Element
	case 2:
		e := new(struct {
			Element
			room [2]Attr
		})
		e.Attrs = e.room[:0]
		return &e.Element
	}
	return &Element{Attrs: make([]Attr, 0, attrs)}
}

// Set sets an attribute without a namespace, even to "", and returns e.
func (e *Element) Set(name, value string) *Element {
	for i := range e.Attrs {
		if a := &e.Attrs[i]; a.Name == name && a.Space == "" {
			a.Value = value
			return e
		}
	}
	e.Attrs = append(e.Attrs, Attr{Name: name, Value: value})
	return e
}

// Add appends the children that are neither nil nor empty, and returns e.
func (e *Element) Add(children ...Content) *Element {
	e.Children = appendContent(e.Children, children)
	return e
}

func appendContent(to, from []Content) []Content {
	for i, c := range from {
		if isEmpty(c) {
			continue
		}
		if to == nil {
			to = make([]Content, 0, len(from)-i)
		}
		to = append(to, c)
	}
	return to
}

func isEmpty(c Content) bool {
	switch c := c.(type) {
	case *Element:
		return c == nil
	case Text:
		return c == ""
	case Raw:
		return c == ""
	}
	return true
}

// Is reports whether e has this namespace and name.
func (e *Element) Is(space, name string) bool {
	return e != nil && e.Name == name && e.Space == space
}

// Attr returns the value of an attribute without a namespace, or "".
func (e *Element) Attr(name string) string {
	value, _ := e.lookup("", name)
	return value
}

// Lookup is like [Element.Attr], and tells an empty value from none.
func (e *Element) Lookup(name string) (string, bool) { return e.lookup("", name) }

func (e *Element) lookup(space, name string) (string, bool) {
	if e != nil {
		for i := range e.Attrs {
			if a := &e.Attrs[i]; a.Name == name && a.Space == space {
				return a.Value, true
			}
		}
	}
	return "", false
}

// Child returns the first child with this namespace and name, or nil.
func (e *Element) Child(space, name string) *Element { return find(e.children(), space, name) }

// Elements yields the child elements.
func (e *Element) Elements() iter.Seq[*Element] { return elements(e.children()) }

// All yields the children with this namespace and name.
func (e *Element) All(space, name string) iter.Seq[*Element] {
	return func(yield func(*Element) bool) {
		for _, c := range e.children() {
			if child := asElement(c); child.Is(space, name) && !yield(child) {
				return
			}
		}
	}
}

// Text returns e's own character data, without that of its descendants.
func (e *Element) Text() string {
	// Always a copy: keeping it must not keep the whole stanza it was cut from.
	var b strings.Builder
	for _, c := range e.children() {
		if t, ok := c.(Text); ok {
			b.WriteString(string(t))
		}
	}
	return b.String()
}

// Depth returns how deep elements nest in e: 1 for a leaf or a [Raw] child.
func (e *Element) Depth() int {
	if e == nil {
		return 0
	}
	below := 0
	for _, c := range e.Children {
		switch c := c.(type) {
		case *Element:
			below = max(below, c.Depth())
		case Raw:
			below = max(below, 1)
		}
	}
	return below + 1
}

func (e *Element) children() []Content {
	if e == nil {
		return nil
	}
	return e.Children
}

// asElement returns nil for text, and for a Raw that does not parse.
func asElement(c Content) *Element {
	switch c := c.(type) {
	case *Element:
		return c
	case Raw:
		e, _ := c.Element()
		return e
	}
	return nil
}

func find(in []Content, space, name string) *Element {
	for _, c := range in {
		if e := asElement(c); e.Is(space, name) {
			return e
		}
	}
	return nil
}

func elements(in []Content) iter.Seq[*Element] {
	return func(yield func(*Element) bool) {
		for _, c := range in {
			if e := asElement(c); e != nil && !yield(e) {
				return
			}
		}
	}
}
