package wire

import (
	"strings"
	"sync"
	"unicode/utf8"
	"unsafe"
)

// Raw serialises e so that it means the same wherever it is spliced, or
// returns "" for nil. It keeps prefixes, and repeats the declarations of e's
// ancestors that it uses, in names or in qualified names within its content.
//
// Output is always well-formed: a character that XML forbids becomes U+FFFD,
// and one that a name may not hold becomes an underscore.
func (e *Element) Raw() Raw { return Raw(e.serialise(unknownDefault)) }

// String is like [Element.Raw], but does not declare an empty default
// namespace: on a stream, such an element takes the stream's.
func (e *Element) String() string { return e.serialise("") }

// Size returns len(e.Raw()) without building it.
func (e *Element) Size() int {
	w := writer{counting: true}
	w.root(e, unknownDefault)
	return w.n
}

// scratch holds buffers for serialise: a copy costs less than a pass to learn the size.
var scratch = sync.Pool{New: func() any { return new(writer) }}

func (e *Element) serialise(def string) string {
	w := scratch.Get().(*writer)
	defer scratch.Put(w)
	w.b = w.b[:0]
	w.root(e, def)
	return string(w.b)
}

// unknownDefault differs from every namespace, and so forces a declaration.
const unknownDefault = "\x00"

// writer appends XML to b, or only counts it in n.
type writer struct {
	b        []byte
	n        int
	counting bool
}

func (w *writer) put(s string) {
	if w.counting {
		w.n += len(s)
	} else {
		w.b = append(w.b, s...)
	}
}

// string gives up the buffer, as strings.Builder does, to save a copy.
func (w *writer) string() string {
	b := w.b
	w.b = nil
	return unsafe.String(unsafe.SliceData(b), len(b))
}

// root writes e where def is the default namespace and no prefix is bound.
func (w *writer) root(e *Element, def string) {
	if e != nil {
		var room [8]decl
		w.element(e, def, nil, room[:0])
	}
}

// element writes e. The output so far has default namespace def and binds the
// prefixes in bound, which cover what e needs from the scope outer.
func (w *writer) element(e *Element, def string, outer *scope, bound decls) {
	declared := len(bound)
	if e.ownsScope {
		bound = append(bound, e.scope.own...)
	}
	if from := e.inherited(); from != nil && from != outer {
		bound = e.scope.carry(bound, e)
	}
	prefix, wantDef := "", e.Space
	if e.Prefix != "" && e.Space != "" || e.Space == nsXML {
		var isBound bool
		if prefix, isBound = bound.prefixFor(e.Space, e.Prefix); !isBound {
			bound = append(bound, newDecl(prefix, e.Space))
		}
		wantDef = e.ambient
	}

	name := validName(e.Name)
	w.put("<")
	w.name(prefix, name)
	if wantDef != def {
		w.put(" xmlns")
		w.value(wantDef)
	}
	for _, d := range bound[declared:] {
		w.attr("xmlns", d.prefix, d.space)
	}
	for i := range e.Attrs {
		a, prefix := &e.Attrs[i], ""
		if a.Space != "" {
			var isBound bool
			if prefix, isBound = bound.prefixFor(a.Space, a.Prefix); !isBound {
				bound = append(bound, newDecl(prefix, a.Space))
				w.attr("xmlns", prefix, a.Space)
			}
		} else if a.Name == "xmlns" {
			continue // Space alone decides the namespace.
		}
		w.attr(prefix, a.Name, a.Value)
	}
	if len(e.Children) == 0 {
		w.put("/>")
		return
	}
	w.put(">")
	for _, c := range e.Children {
		switch c := c.(type) {
		case *Element:
			if c != nil {
				w.element(c, wantDef, e.scope, bound)
			}
		case Text:
			w.text(string(c))
		case Raw:
			w.put(string(c))
		}
	}
	w.put("</")
	w.name(prefix, name)
	w.put(">")
}

func (w *writer) name(prefix, name string) {
	if prefix != "" {
		w.put(prefix)
		w.put(":")
	}
	w.put(name)
}

// validName returns name, mended if need be.
func validName(name string) string {
	if isName(name) {
		return name
	}
	name = strings.Map(func(r rune) rune {
		if isNamePart(r) {
			return r
		}
		return '_'
	}, name)
	if !isName(name) {
		return "_" + name
	}
	return name
}

func (w *writer) attr(prefix, name, value string) {
	w.put(" ")
	w.name(prefix, validName(name))
	w.value(value)
}

// value writes an equals sign and a quoted attribute value.
func (w *writer) value(s string) {
	if only(s, plainAttr) {
		w.put("='")
		w.put(s)
		w.put("'")
		return
	}
	// The rarer quote delimits, so that output is never much larger than input.
	mark := "'"
	if strings.Count(s, "'") > strings.Count(s, `"`) {
		mark = `"`
	}
	w.put("=")
	w.put(mark)
	w.escape(s, plainAttr, mark[0])
	w.put(mark)
}

func (w *writer) text(s string) { w.escape(s, plainText, 0) }

// escape writes s, in which bytes of class plain need no thought.
func (w *writer) escape(s string, plain uint8, mark byte) {
	done := 0
	for i := span(s, 0, plain); i < len(s); i = span(s, i, plain) {
		r, size, ok := nextChar(s[i:])
		var as string
		switch {
		case !ok:
			as = string(utf8.RuneError)
		case r == '<':
			as = "&lt;"
		case r == '&':
			as = "&amp;"
		case r == '>' && strings.Trim(s[max(0, i-2):i], "]") == "":
			as = "&gt;" // It ends "]]>", or might with the text before s.
		case r == '\r':
			as = "&#13;"
		case r == '\n':
			as = "&#10;"
		case r == '\t':
			as = "&#9;"
		case r == '\'' && mark == '\'':
			as = "&apos;"
		case r == '"' && mark == '"':
			as = "&quot;"
		}
		if as != "" {
			w.put(s[done:i])
			w.put(as)
			done = i + size
		}
		i += size
	}
	w.put(s[done:])
}
