package wire

import "strings"

// Estimate is [Stanza.Size] for holding a stanza to a limit. It returns no less than
// Size, and more than limit only if Size does. It is several times faster for a stanza
// that is well within the limit.
func (s Stanza) Estimate(limit int) int {
	if b := (bound{}); b.stanza(&s) && b.n <= limit {
		return b.n
	}
	return s.Size()
}

// EstimateRelayed is to [Stanza.RelayedSize] what [Stanza.Estimate] is to Size.
func (s Stanza) EstimateRelayed(limit int) int {
	if b := (bound{relayed: true, slack: limit / 2}); b.stanza(&s) && b.n <= limit {
		return b.n
	}
	return s.RelayedSize()
}

// The most that a [writer] puts around names and text, with a mended name's extra byte.
const (
	envelopeMarkup = len("<_ type='' id='' from='' to='' xml:lang='en'></_>")
	elementMarkup  = len("<_ xmlns=''></_>")
	attrMarkup     = len(" _=''")
	declMarkup     = len(" xmlns:=''")
	longestEscape  = len("&apos;")
)

// bound adds up the most that a [writer] can write, from lengths alone. Its methods
// give up, and return false, at a prefix: only the writer knows which it will choose.
type bound struct {
	n       int
	relayed bool // it covers what a server makes of that
	slack   int  // up to here it is not worth counting a payload's quotes
}

func (b *bound) stanza(s *Stanza) bool {
	b.n = envelopeMarkup + 2*len(s.Kind)
	b.text(len(s.Type) + len(s.ID) + len(s.From.s) + len(s.To.s) + len(s.Lang))
	return b.children(s.Payload, nil)
}

func (b *bound) raw(r Raw) {
	switch {
	case !b.relayed:
		b.n += len(r)
	case strings.Contains(string(r), prefixDecl):
		b.n += r.RelayedSize()
	case b.n+longestEscape*len(r) <= b.slack:
		b.text(len(r))
	default:
		b.n += escapedSize(string(r))
	}
}

func (b *bound) text(length int) { b.n += longestEscape * length }

func (b *bound) children(children []Content, outer *scope) bool {
	for _, c := range children {
		switch c := c.(type) {
		case *Element:
			if c != nil && !b.element(c, outer) {
				return false
			}
		case Text:
			b.text(len(c))
		case Raw:
			b.raw(c)
		}
	}
	return true
}

func (b *bound) element(e *Element, outer *scope) bool {
	if e.Prefix != "" || e.ownsScope || e.Space == nsXML {
		return false
	}
	b.n += elementMarkup + 2*len(e.Name)
	b.text(len(e.Space))
	for i := range e.Attrs {
		a := &e.Attrs[i]
		if a.Space != "" {
			return false
		}
		b.n += attrMarkup + len(a.Name)
		b.text(len(a.Value))
	}
	// Its text may mention any prefix that it inherits.
	for s := e.scope; s != nil && e.scope != outer; s = s.parent {
		for _, d := range s.own {
			b.n += declMarkup + len(d.prefix)
			b.text(len(d.space))
		}
	}
	return b.children(e.Children, e.scope)
}
