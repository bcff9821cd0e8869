package wire

// Valid says whether r is one well-formed element that a stream can carry: it declares the
// prefixes that it uses, and has no comment or processing instruction. It builds no tree, and
// costs a fraction of [Parse].
func (r Raw) Valid() bool {
	type tag struct {
		prefix, name string
		declared     int // by its ancestors
	}
	s := scanner{rest: string(r), skimming: true}
	open, attrs, bound := make([]tag, 0, 8), make([]Attr, 0, 6), make([]binding, 0, 4)
	for s.space(); s.err == nil; s.text() {
		if last := len(open) - 1; last >= 0 && len(s.rest) > 1 && s.rest[1] == '/' {
			s.closeTag(open[last].prefix, open[last].name)
			open, bound = open[:last], bound[:open[last].declared]
		} else {
			t := tag{declared: len(bound)}
			var empty, ok bool
			t.prefix, t.name, attrs, empty = s.openTag(attrs[:0])
			if bound, ok = bindAll(bound, t.prefix, attrs); !ok {
				return false
			}
			if empty {
				bound = bound[:t.declared]
			} else {
				open = append(open, t)
			}
		}
		if len(open) == 0 {
			s.space()
			return s.rest == "" && s.err == nil
		}
	}
	return false
}

type binding struct{ prefix, space string }

// bindAll adds a tag's declarations, and says whether its names are then sound.
func bindAll(bound []binding, prefix string, attrs []Attr) (_ []binding, ok bool) {
	for i := range attrs {
		switch a := &attrs[i]; {
		case a.Prefix != "xmlns" && (a.Prefix != "" || a.Name != "xmlns"):
		case a.Name == "xml" && a.Value == nsXML:
		case a.Value == nsXML || a.Value == nsXMLNS:
			return nil, false
		case a.Prefix == "":
		case a.Value == "" || !isPrefix(a.Name):
			return nil, false
		default:
			bound = append(bound, binding{a.Name, a.Value})
		}
	}
	for i := range attrs {
		if a := &attrs[i]; a.Prefix == "xmlns" {
			a.Space = nsXMLNS
		} else if a.Space, ok = boundTo(bound, a.Prefix); !ok {
			return nil, false
		}
	}
	_, repeated := repeatedAttr(attrs)
	_, ok = boundTo(bound, prefix)
	return bound, ok && !repeated
}

func boundTo(bound []binding, prefix string) (space string, ok bool) {
	if prefix == "" {
		return "", true
	}
	for i := len(bound) - 1; i >= 0; i-- {
		if bound[i].prefix == prefix {
			return bound[i].space, true
		}
	}
	return nsXML, prefix == "xml"
}
