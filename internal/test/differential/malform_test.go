package differential

import (
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// part is an element of a request, with its place.
type part struct {
	*wire.Element
	parent *part
}

// parts lists an element and all inside it, but for the inside of payloads. Of a form it takes one field,
// or most flaws would land there.
func (g *generator) parts(p *part) []*part {
	all, children := []*part{p}, slices.Collect(p.Elements())
	if p.Is(wire.NSData, "x") && len(children) > 0 {
		children = []*wire.Element{pick(g, children...)}
	}
	for _, child := range children {
		all = append(all, g.parts(&part{child, p})...)
	}
	return all
}

// replace puts other content in the part's place.
func (p *part) replace(with ...wire.Content) {
	i := slices.Index(p.parent.Children, wire.Content(p.Element))
	p.parent.Children = slices.Replace(p.parent.Children, i, i+1, with...)
}

// move takes an element, and what shared its namespace, to another one, as a wrong xmlns does.
func move(el *wire.Element, space string) {
	for child := range el.Elements() {
		if child.Space == el.Space {
			move(child, space)
		}
	}
	el.Space = space
}

// respell changes a word as a slip would. It leaves the prefix of a node or a user alone.
func (g *generator) respell(word string) string {
	return pick(g, word+"s", word+" ", strings.ToUpper(word), strings.NewReplacer("_", "-", "-", "_").Replace(word))
}

// malform gives a step one flaw, of the kinds that hand-built requests have.
func (g *generator) malform(st step) step {
	if st.kind != message && g.oneIn(20) {
		st.kind, st.flaw = map[string]string{wire.TypeGet: wire.TypeSet, wire.TypeSet: wire.TypeGet}[st.kind], "wrong type"
		return st
	}
	for before := st.payload.String(); st.payload.String() == before; {
		p := pick(g, g.parts(&part{Element: st.payload})...)
		if len(p.Attrs) > 0 && g.oneIn(2) {
			st.flaw = g.spoilAttribute(p.Element)
		} else {
			st.flaw = g.spoilElement(p)
		}
	}
	return st
}

func (g *generator) spoilAttribute(el *wire.Element) (flaw string) {
	i := g.IntN(len(el.Attrs))
	a := &el.Attrs[i]
	where := " " + el.Name + "@" + a.Name
	switch flaw = pick(g, "missing", "missing", "empty", "misnamed", "misspelt"); flaw {
	case "missing":
		el.Attrs = slices.Delete(el.Attrs, i, i+1)
	case "empty":
		a.Value = ""
	case "misnamed":
		a.Name = strings.TrimSpace(g.respell(a.Name))
	case "misspelt":
		a.Value = g.respell(a.Value)
		if a.Name == "jid" && g.oneIn(2) {
			a.Value = pick(g, "@"+domain, "a@b@"+domain, bare(bob)+"/")
		}
	}
	return flaw + where
}

func (g *generator) spoilElement(p *part) (flaw string) {
	where := " " + p.Name
	flaw = pick(g, "empty", "indented", "stranger in", "wrong namespace on")
	if p.parent != nil {
		flaw = pick(g, flaw, flaw, flaw, "missing", "missing", "repeated", "misnamed", "wrapped", "hoisted", "sunk", "early", "misspelt")
	}
	switch flaw {
	case "empty":
		p.Children = nil
	case "indented":
		p.Children = slices.Concat([]wire.Content{wire.Text("\n  ")}, p.Children, []wire.Content{wire.Text("\n")})
	case "stranger in":
		p.Add(wire.New("urn:example:other", "extra"))
	case "wrong namespace on":
		move(p.Element, pick(g, wire.NSPubSub, wire.NSOwner, wire.NSEvent))
	case "missing":
		p.replace()
	case "repeated":
		p.replace(p.Element, p.Element)
	case "misnamed":
		p.Name = strings.TrimSpace(g.respell(p.Name))
	case "wrapped":
		p.replace(wire.New(p.parent.Space, pick(g, "options", "configure", "items")).Add(p.Element))
	case "hoisted":
		if p.parent.parent != nil {
			p.replace()
			p.parent.parent.Add(p.Element)
		}
	case "sunk", "early":
		if first := slices.Collect(p.parent.Elements())[0]; first != p.Element {
			p.replace()
			if flaw == "sunk" {
				first.Add(p.Element)
			} else {
				p.parent.Children = slices.Insert(p.parent.Children, 0, wire.Content(p.Element))
			}
		}
	case "misspelt":
		if p.Text() != "" {
			p.Children = []wire.Content{wire.Text(g.respell(p.Text()))}
		}
	}
	return flaw + where
}
