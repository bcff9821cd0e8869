package wire

import (
	"hash/maphash"
	"slices"
	"strings"
	"unicode/utf8"
)

// Bounds on the namespace declarations in scope at one element. They keep
// look-ups cheap, and limit what an element can inherit into its Raw.
const (
	maxDecls     = 256
	maxDeclBytes = 16 << 10
)

// decl binds a prefix to a namespace.
type decl struct {
	prefix, space string
	hash          uint64 // of prefix, so that a look-up passes over others cheaply
}

var prefixSeed = maphash.MakeSeed()

func newDecl(prefix, space string) decl {
	return decl{prefix, space, maphash.String(prefixSeed, prefix)}
}

// decls lists bindings, outermost first.
type decls []decl

// lookup returns the namespace of a prefix, or "".
func (ds decls) lookup(prefix string) string { return ds.find(newDecl(prefix, "")) }

func (ds decls) find(want decl) string {
	for i := len(ds) - 1; i >= 0; i-- {
		if ds[i].hash == want.hash && ds[i].prefix == want.prefix {
			return ds[i].space
		}
	}
	return ""
}

// scope is one element's prefix declarations, linked to its ancestors'. It
// does not change once its element's opening tag has been read.
type scope struct {
	parent       *scope
	own          decls
	count, bytes int // of own and all ancestors' together
}

func (s *scope) lookup(prefix string) string {
	if prefix == "xml" {
		return nsXML
	}
	for want := newDecl(prefix, ""); s != nil; s = s.parent {
		if space := s.own.find(want); space != "" {
			return space
		}
	}
	return ""
}

// inherited returns the part of e's scope that its ancestors declared.
func (e *Element) inherited() *scope {
	if e.ownsScope {
		return e.scope.parent
	}
	return e.scope
}

// carry adds to bound the declarations in s that e's subtree may rely on:
// those whose prefix is on a name, or before a colon in text or in an
// attribute value, where it may be part of a qualified name.
func (s *scope) carry(bound decls, e *Element) decls {
	bound = s.carryPrefix(bound, e.Prefix)
	for i := range e.Attrs {
		bound = s.carryPrefix(bound, e.Attrs[i].Prefix)
		bound = s.carryMentions(bound, e.Attrs[i].Value)
	}
	for _, c := range e.Children {
		switch c := c.(type) {
		case Text:
			bound = s.carryMentions(bound, string(c))
		case *Element:
			if c != nil {
				bound = s.carry(bound, c)
			}
		}
	}
	return bound
}

func (s *scope) carryMentions(bound decls, text string) decls {
	for {
		before, after, ok := strings.Cut(text, ":")
		if !ok {
			return bound
		}
		start := len(before)
		for start > 0 {
			r, size := utf8.DecodeLastRuneInString(before[:start])
			if !isNamePart(r) {
				break
			}
			start -= size
		}
		if after != "" && !isSpace(after[0]) {
			bound = s.carryPrefix(bound, before[start:])
		}
		text = after
	}
}

func (s *scope) carryPrefix(bound decls, prefix string) decls {
	if prefix == "" || prefix == "xml" {
		return bound
	}
	if space := s.lookup(prefix); space != "" && bound.lookup(prefix) != space {
		return append(bound, newDecl(prefix, space))
	}
	return bound
}

// prefixFor returns a prefix that is bound to space, or else one that is free.
func (ds decls) prefixFor(space, wanted string) (prefix string, isBound bool) {
	if space == nsXML {
		return "xml", true
	}
	if isPrefix(wanted) {
		if has := ds.lookup(wanted); has == space || has == "" {
			return wanted, has == space
		}
	}
	for _, d := range slices.Backward(ds) {
		if d.space == space && ds.lookup(d.prefix) == space {
			return d.prefix, true
		}
	}
	for prefix = "ns"; ds.lookup(prefix) != ""; {
		prefix += "_"
	}
	return prefix, false
}

// isPrefix reports whether a document may bind s.
func isPrefix(s string) bool { return isName(s) && s != "xml" && s != "xmlns" }
