package wire

import (
	"slices"
	"strings"
)

// maxParseDepth bounds recursion where the caller gives no limit.
const maxParseDepth = 10_000

// Parse reads one element, which white space, comments and an XML declaration
// may surround. Its error is an [*Error].
func Parse(s string) (*Element, error) {
	p := parser{maxDepth: maxParseDepth}
	e, err := p.parse(s, strings.Count(s, "<")-strings.Count(s, "</"), nil, "")
	if err != nil {
		return nil, err
	}
	return e, nil
}

// MustParse is [Parse] for constants. It panics on malformed XML.
func MustParse(s string) *Element {
	e, err := Parse(s)
	if err != nil {
		panic(err)
	}
	return e
}

// parser builds a tree from a scanner's tokens and resolves namespaces. Names
// and text are cut from the input, not copied.
type parser struct {
	scanner
	maxDepth int
	attrs    []Attr    // of the tag being read
	pending  []Content // children of the open elements

	// The parts of a tree come from a few allocations. These are yet to be handed out.
	expected      int // how many more elements are thought to need room
	spareElements []Element
	spareChildren []Content
}

// parse reads a whole document, of about so many elements, inside a scope and default
// namespace.
func (p *parser) parse(s string, elements int, in *scope, def string) (*Element, *Error) {
	p.reset(s, elements)
	p.padding()
	e := p.element(in, def, 1)
	if p.padding(); p.rest != "" {
		p.malformed("more follows the element")
	}
	if p.err != nil {
		return nil, p.err
	}
	return e, nil
}

// head reads only the opening tag that starts s.
func (p *parser) head(s string, in *scope, def string) (*Element, *Error) {
	p.reset(s, 1)
	e, _ := p.open(in, def)
	if p.err != nil {
		return nil, p.err
	}
	return e, nil
}

func (p *parser) reset(s string, elements int) {
	p.rest, p.err = s, nil
	p.expected, p.spareElements, p.spareChildren = elements, nil, nil
}

func (p *parser) padding() {
	for p.space(); p.aside(); {
		p.space()
	}
}

func (p *parser) element(in *scope, def string, depth int) *Element {
	if depth > p.maxDepth {
		p.fail(overLimit("elements nest deeper than the limit of %d", p.maxDepth))
		return nil
	}
	e, empty := p.open(in, def)
	if empty {
		return e
	}
	first := len(p.pending)
	for p.err == nil {
		if text := p.text(); text != "" {
			p.pending = append(p.pending, Text(text))
		}
		if p.rest == "" || strings.HasPrefix(p.rest, "</") {
			p.closeTag(e.Prefix, e.Name)
			break
		}
		child := p.element(e.scope, e.defaultSpace(), depth+1)
		p.pending = append(p.pending, child)
	}
	if children := p.pending[first:]; len(children) > 0 {
		e.Children = p.keep(children)
		clear(children)
		p.pending = p.pending[:first]
	}
	return e
}

// defaultSpace returns the default namespace for e's children.
func (e *Element) defaultSpace() string {
	if e.Prefix != "" {
		return e.ambient
	}
	return e.Space
}

func (p *parser) newElement() *Element {
	if len(p.spareElements) == 0 {
		n := min(max(p.expected, 1), 16)
		p.expected -= n
		p.spareElements, p.spareChildren = make([]Element, n), nil
		if n > 1 {
			p.spareChildren = make([]Content, n+n/4) // each element is a child, and some hold text
		}
	}
	e := &p.spareElements[0]
	p.spareElements = p.spareElements[1:]
	return e
}

// keep returns a copy of children.
func (p *parser) keep(children []Content) []Content {
	n := len(children)
	if n > len(p.spareChildren) {
		return slices.Clone(children)
	}
	kept := p.spareChildren[:n:n]
	p.spareChildren = p.spareChildren[n:]
	copy(kept, children)
	return kept
}

// open reads an opening tag.
func (p *parser) open(in *scope, def string) (e *Element, empty bool) {
	e = p.newElement()
	e.Prefix, e.Name, p.attrs, empty = p.openTag(p.attrs[:0])
	e.Space, e.scope = def, in
	attrs := p.attrs[:0]
	for _, a := range p.attrs {
		if !p.declare(e, a) {
			attrs = append(attrs, a)
		}
	}
	p.bind(e, attrs)
	return e, empty
}

// declare applies a to e if it is a namespace declaration. It leaves the
// default namespace in e.Space.
func (p *parser) declare(e *Element, a Attr) bool {
	reserved := a.Value == nsXML || a.Value == nsXMLNS
	switch {
	case p.err != nil:
	case a.Prefix == "" && a.Name == "xmlns":
		if e.ownsDefault || reserved {
			p.malformed("a repeated or reserved default namespace")
		}
		e.Space, e.ownsDefault = a.Value, true
		if len(a.Value) > maxDeclBytes {
			p.fail(overLimit("a namespace is longer than the limit of %d bytes", maxDeclBytes))
		}
	case a.Prefix != "xmlns":
		return false
	case a.Name == "xml" && a.Value == nsXML:
	case !isPrefix(a.Name) || a.Value == "" || reserved || e.ownsScope && e.scope.own.lookup(a.Name) != "":
		p.malformed("a repeated, empty or reserved declaration of the prefix " + quote(a.Name))
	default:
		if !e.ownsScope {
			s := &scope{parent: e.scope}
			if s.parent != nil {
				s.count, s.bytes = s.parent.count, s.parent.bytes
			}
			e.scope, e.ownsScope = s, true
		}
		s := e.scope
		s.own = append(s.own, newDecl(a.Name, a.Value))
		s.count++
		s.bytes += len(a.Name) + len(a.Value)
		if s.count > maxDecls || s.bytes > maxDeclBytes {
			p.fail(overLimit("the namespace prefixes in scope pass the limit of %d, or of %d bytes", maxDecls, maxDeclBytes))
		}
	}
	return true
}

// bind resolves e's prefix, and gives it a resolved copy of attrs.
func (p *parser) bind(e *Element, attrs []Attr) {
	if e.Prefix != "" {
		e.ambient, e.Space = e.Space, p.resolve(e.scope, e.Prefix)
	}
	if len(attrs) == 0 || p.err != nil {
		return
	}
	e.Attrs = slices.Clone(attrs)
	for i := range e.Attrs {
		a := &e.Attrs[i]
		// Ids and names get stored, and must not keep their whole stanza alive.
		a.Value = strings.Clone(a.Value)
		if a.Prefix != "" {
			a.Space = p.resolve(e.scope, a.Prefix)
		}
	}
	if name, ok := repeatedAttr(e.Attrs); ok {
		p.malformed("the attribute " + quote(name) + " is repeated")
	}
}

func (p *parser) resolve(in *scope, prefix string) string {
	space := in.lookup(prefix)
	if space == "" && p.err == nil {
		p.malformed("the prefix " + quote(prefix) + " is not declared")
	}
	return space
}

func repeatedAttr(attrs []Attr) (name string, ok bool) {
	reach := len(attrs) // how far back a twin can be
	if reach > 16 {
		attrs, reach = sortedAttrs(attrs), 1
	}
	for i := range attrs {
		for j := max(0, i-reach); j < i; j++ {
			if attrs[i].Name == attrs[j].Name && attrs[i].Space == attrs[j].Space {
				return attrs[i].Name, true
			}
		}
	}
	return "", false
}
