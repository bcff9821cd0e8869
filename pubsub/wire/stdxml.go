package wire

import (
	"encoding/xml"
	"strings"
)

// UnmarshalXML implements [xml.Unmarshaler]. A decoder hides prefixes that were
// declared outside the element: names keep their namespaces under new
// prefixes, but qualified names in content that rely on one lose it.
func (e *Element) UnmarshalXML(d *xml.Decoder, start xml.StartElement) error {
	p := parser{maxDepth: maxParseDepth}
	read, err := p.decode(d, start, nil, start.Name.Space, 1)
	if err == nil {
		*e = *read
	}
	return err
}

// decode is like parser.element for tokens whose names are already resolved.
func (p *parser) decode(d *xml.Decoder, start xml.StartElement, in *scope, def string, depth int) (*Element, error) {
	if depth > p.maxDepth {
		return nil, overLimit("elements nest deeper than the limit of %d", p.maxDepth)
	}
	e := p.fromStart(start, in, def)
	if p.err != nil {
		return nil, p.err
	}
	var text strings.Builder
	for {
		token, err := d.Token()
		if err != nil {
			return nil, err
		}
		switch token := token.(type) {
		case xml.CharData:
			text.Write(token)
		case xml.StartElement:
			child, err := p.decode(d, token, e.scope, e.defaultSpace(), depth+1)
			if err != nil {
				return nil, err
			}
			e.Add(Text(text.String()), child)
			text.Reset()
		case xml.EndElement:
			return e.Add(Text(text.String())), nil
		}
	}
}

func (p *parser) fromStart(start xml.StartElement, in *scope, def string) *Element {
	e := &Element{Space: def, Name: start.Name.Local, scope: in}
	for _, a := range start.Attr {
		if !p.declare(e, Attr{Prefix: a.Name.Space, Name: a.Name.Local, Value: a.Value}) {
			e.Attrs = append(e.Attrs, Attr{Space: a.Name.Space, Name: a.Name.Local, Value: a.Value})
		}
	}
	for i := range e.Attrs {
		e.Attrs[i].Prefix = e.scope.prefixOf(e.Attrs[i].Space)
	}
	if start.Name.Space != e.Space {
		e.Prefix, e.ambient, e.Space = e.scope.prefixOf(start.Name.Space), e.Space, start.Name.Space
	}
	if name, ok := repeatedAttr(e.Attrs); ok {
		p.malformed("the attribute " + quote(name) + " is repeated")
	}
	return e
}

// prefixOf returns the prefix last bound to space, unless it has been rebound.
func (s *scope) prefixOf(space string) string {
	if space == nsXML {
		return "xml"
	}
	for at := s; at != nil && space != ""; at = at.parent {
		for _, d := range at.own {
			if d.space == space {
				if s.lookup(d.prefix) != space {
					return ""
				}
				return d.prefix
			}
		}
	}
	return ""
}

// MarshalXML implements [xml.Marshaler]. The element keeps its own name,
// whatever the struct field that holds it is called.
func (e *Element) MarshalXML(enc *xml.Encoder, _ xml.StartElement) error {
	if e == nil {
		return nil
	}
	// The encoder mangles namespaces, so it gets names with prefixes spelt out.
	s := scanner{rest: string(e.Raw())}
	var open []xml.Name
	for s.rest != "" {
		var tokens []xml.Token
		if text := s.text(); text != "" {
			tokens = append(tokens, xml.CharData(text))
		}
		closed := len(open) > 0 && s.eat("</")
		if closed {
			s.until(">")
		} else {
			prefix, name, attrs, empty := s.openTag(nil)
			start := xml.StartElement{Name: literalName(prefix, name)}
			for _, a := range attrs {
				start.Attr = append(start.Attr, xml.Attr{Name: literalName(a.Prefix, a.Name), Value: a.Value})
			}
			tokens, open, closed = append(tokens, start), append(open, start.Name), empty
		}
		if closed {
			tokens, open = append(tokens, xml.EndElement{Name: open[len(open)-1]}), open[:len(open)-1]
		}
		if s.err != nil {
			return s.err
		}
		for _, token := range tokens {
			if err := enc.EncodeToken(token); err != nil {
				return err
			}
		}
	}
	return nil
}

func literalName(prefix, name string) xml.Name {
	if prefix != "" {
		name = prefix + ":" + name
	}
	return xml.Name{Local: name}
}
