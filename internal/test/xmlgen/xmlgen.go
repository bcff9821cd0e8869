// Package xmlgen generates awkward XML payloads for property tests, together
// with what they mean.
package xmlgen

import (
	"encoding/xml"
	"fmt"
	"maps"
	"slices"
	"strings"

	"pgregory.net/rapid"
)

// Payload is one generated element.
type Payload struct {
	XML     string // the element, which declares its own default namespace
	Outer   string // prefix declarations that XML relies on, to be put in an ancestor's opening tag
	Infoset string // what [Infoset] must return for any faithful copy
}

// Payloads generates elements with mixed content, prefixes declared inside and
// outside and rebound, empty default namespaces, xml:lang, both kinds of quote,
// references, CDATA, comments and every kind of line end.
func Payloads() *rapid.Generator[Payload] {
	return rapid.Custom(func(t *rapid.T) Payload {
		g := generator{t: t}
		scope := map[string]string{"xml": "http://www.w3.org/XML/1998/namespace"}
		outer := g.declarations(scope)
		body := g.element(scope, 0)
		return Payload{XML: body, Outer: outer, Infoset: g.meaning.String()}
	})
}

type generator struct {
	t       *rapid.T
	meaning infoset
}

func pick[T any](g *generator, from ...T) T { return rapid.SampledFrom(from).Draw(g.t, "pick") }

func (g *generator) upTo(n int) int { return rapid.IntRange(0, n).Draw(g.t, "count") }

func (g *generator) namespace() string {
	return pick(g, "urn:example:a", "urn:example:b", "jabber:client", "http://example.org/?a=1&b='2'")
}

// declarations binds some prefixes in scope, and returns their attributes.
func (g *generator) declarations(scope map[string]string) (attrs string) {
	for _, prefix := range []string{"p", "q", "ns"} {
		if g.upTo(2) == 2 {
			scope[prefix] = g.namespace()
			attrs += g.attr("xmlns:"+prefix, scope[prefix])
		}
	}
	return attrs
}

// name returns a name as it is written and as it is meant.
func (g *generator) name(scope map[string]string, prefixes []string, def string) (string, xml.Name) {
	local := pick(g, "a", "b", "lang", "item", "message", "x-1.y_", "größe", "名前")
	if prefix := pick(g, prefixes...); prefix != "" {
		return prefix + ":" + local, xml.Name{Space: scope[prefix], Local: local}
	}
	return local, xml.Name{Space: def, Local: local}
}

func (g *generator) element(scope map[string]string, depth int) string {
	scope = maps.Clone(scope)
	head := g.declarations(scope)
	if depth == 0 || g.upTo(2) == 2 {
		scope[""] = pick(g, g.namespace(), "")
		head += g.attr("xmlns", scope[""])
	}
	prefixes := slices.Sorted(maps.Keys(scope)) // from "" to "xml"
	tag, name := g.name(scope, prefixes[:len(prefixes)-1], scope[""])
	var attrs []xml.Attr
	for range g.upTo(3) {
		written, name := g.name(scope, prefixes, "")
		if !slices.ContainsFunc(attrs, func(a xml.Attr) bool { return a.Name == name }) {
			value := g.chars()
			attrs = append(attrs, xml.Attr{Name: name, Value: value})
			head += g.attr(written, value)
		}
	}
	g.meaning.open(name, attrs)
	defer g.meaning.close()

	var body string
	for range g.upTo(4 - depth) {
		if g.upTo(1) == 1 {
			body += g.element(scope, depth+1)
		} else {
			body = g.text(body)
		}
	}
	head = "<" + tag + head + pick(g, "", " ", "\n")
	if body == "" && g.upTo(1) == 0 {
		return head + "/>"
	}
	return head + ">" + body + "</" + tag + pick(g, "", " ") + ">"
}

func (g *generator) chars() (s string) {
	for range g.upTo(5) {
		s += pick(g, "a", " ", "\n", "\r", "\t", "<", ">", "&", "'", `"`, "]", "]]>", "/>", "-->", "&amp;",
			"p:name", "é", "\u0085", "\u2028", "\ufffd", "🛰")
	}
	return s
}

func (g *generator) reference(r rune) string {
	forms := []string{fmt.Sprintf("&#%d;", r), fmt.Sprintf("&#x%X;", r), fmt.Sprintf("&#x00%x;", r)}
	if name, ok := map[rune]string{'<': "lt", '>': "gt", '&': "amp", '\'': "apos", '"': "quot"}[r]; ok {
		forms = append(forms, "&"+name+";")
	}
	return pick(g, forms...)
}

func (g *generator) attr(name, value string) string {
	mark := pick(g, "'", `"`)
	s := pick(g, " ", "\n\t") + name + pick(g, "=", " = ") + mark
	for _, r := range value {
		switch {
		case strings.ContainsRune("<&\n\r\t"+mark, r) || g.upTo(7) == 7:
			s += g.reference(r)
		case r == ' ' && !strings.HasSuffix(s, "\r"): // or it might complete a line end
			s += pick(g, " ", "\t", "\n", "\r", "\r\n")
		default:
			s += string(r)
		}
	}
	return s + mark
}

// text appends character data to body.
func (g *generator) text(body string) string {
	text := g.chars()
	g.meaning.text(text)
	if !strings.Contains(text, "]]>") && !strings.Contains(text, "\r") && g.upTo(2) == 2 {
		return body + "<![CDATA[" + strings.ReplaceAll(text, "\n", pick(g, "\n", "\r\n", "\r")) + "]]>"
	}
	for _, r := range text {
		switch {
		case strings.ContainsRune("<&\r", r), g.upTo(7) == 7,
			r == '>' && strings.HasSuffix(body, "]]"), r == '\n' && strings.HasSuffix(body, "\r"):
			body += g.reference(r)
		case r == '\n':
			body += pick(g, "\n", "\r\n", "\r")
		default:
			body += string(r)
		}
	}
	return body + pick(g, "", "", "", "<!-- <a b=' -> -->", "<?note <a> ' ?>")
}
