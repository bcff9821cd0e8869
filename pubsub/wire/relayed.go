package wire

import (
	"strconv"
	"strings"
	"unsafe"
)

// A server parses each stanza and writes it again, and the next hop's limit counts what it
// wrote. Prosody and ejabberd escape every quote, apostrophe and '>', and replace an
// element's prefix by a declaration of its namespace. Prosody also declares a prefix anew
// for each attribute that has one, and gives a stanza a language.

// RelayedSize returns how many bytes s takes once Prosody or ejabberd has written it again.
// It is never less than [Stanza.Size], and errs upwards where the two differ.
func (s Stanza) RelayedSize() int {
	size := measure(func(w *writer) { w.stanza(&s) })
	if s.Lang == "" {
		size += len(" xml:lang='en'")
	}
	return size
}

// RelayedSize is [Stanza.RelayedSize] for an element. It is zero for nil.
func (e *Element) RelayedSize() int { return measure(func(w *writer) { w.root(e, unknownDefault) }) }

func measure(write func(*writer)) int {
	w := scratch.Get().(*writer)
	defer scratch.Put(w)
	w.b = w.b[:0]
	write(w)
	return Raw(unsafe.String(unsafe.SliceData(w.b), len(w.b))).RelayedSize()
}

// RelayedSize is [Stanza.RelayedSize] for a payload.
func (r Raw) RelayedSize() int {
	rest := string(r)
	// All are counted as escaped, and those that turn out to be markup are taken off.
	size := escapedSize(rest)
	var spaces *namespaces
	if strings.Contains(rest, prefixDecl) {
		spaces = new(namespaces)
	}
	for {
		start := strings.IndexByte(rest, '<')
		if start < 0 {
			return size
		}
		length, values := tagLength(rest[start:])
		if length == 0 {
			return size
		}
		size -= angleGrowth + 2*quoteGrowth*values
		if spaces != nil {
			size += spaces.pass(rest[start : start+length])
		}
		rest = rest[start+length:]
	}
}

const (
	prefixDecl  = "xmlns:"
	quoteGrowth = len("&quot;") - 1
	angleGrowth = len("&gt;") - 1
)

// escapedSize is the length of s with every quote, apostrophe and '>' escaped.
func escapedSize(s string) int {
	return len(s) + quoteGrowth*(strings.Count(s, `"`)+strings.Count(s, "'")) + angleGrowth*strings.Count(s, ">")
}

// tagLength measures the tag that starts s, and counts its quoted values. The length is zero
// if it does not end.
func tagLength(s string) (length, values int) {
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case class[c]&inTag != 0:
		case c == '>':
			return i + 1, values
		case c == '\'' || c == '"':
			end := strings.IndexByte(s[i+1:], c)
			if end < 0 {
				return 0, 0
			}
			i, values = i+1+end, values+1
		}
	}
	return 0, 0
}

// namespaces follows the declarations in a [writer]'s output.
type namespaces struct {
	bound map[string][]string // by prefix, "" for the default; the innermost is last
	made  []string            // the prefixes that the open elements have declared
	open  []openElement
}

type openElement struct {
	space string
	made  int // how many declarations are not its own
}

// pass takes the next tag, and returns the bytes of the declarations that a server adds to it.
func (n *namespaces) pass(tag string) (added int) {
	if tag[1] == '/' {
		n.close()
		return 0
	}
	name, attrs, _ := strings.Cut(tag[1:], " ")
	e, declares := openElement{made: len(n.made)}, false
	var prefixes []string
	for {
		attr, rest, _ := strings.Cut(attrs, "=")
		if rest == "" {
			break
		}
		var value string
		value, attrs, _ = strings.Cut(rest[1:], rest[:1])
		switch prefix, local, prefixed := strings.Cut(trimSpace(attr), ":"); {
		case prefix == "xmlns":
			n.bind(local, value)
			declares = declares || !prefixed
		case prefixed && prefix != "xml":
			prefixes = append(prefixes, prefix)
		}
	}
	for i, prefix := range prefixes {
		added += len(" xmlns:ns=''ns") + 2*len(strconv.Itoa(i+1)) + escapedSize(n.lookup(prefix))
	}
	prefix, _, prefixed := strings.Cut(name, ":")
	if !prefixed {
		prefix = ""
	}
	e.space = n.lookup(prefix)
	parent := ""
	if len(n.open) > 0 {
		parent = n.open[len(n.open)-1].space
	}
	if e.space != parent && (prefixed || !declares) {
		added += len(" xmlns=''") + escapedSize(e.space)
	}
	if n.open = append(n.open, e); strings.HasSuffix(tag, "/>") {
		n.close()
	}
	return added
}

func (n *namespaces) bind(prefix, space string) {
	if n.bound == nil {
		n.bound = map[string][]string{"xml": {nsXML}}
	}
	n.bound[prefix], n.made = append(n.bound[prefix], space), append(n.made, prefix)
}

func (n *namespaces) lookup(prefix string) string {
	if spaces := n.bound[prefix]; len(spaces) > 0 {
		return spaces[len(spaces)-1]
	}
	return ""
}

func (n *namespaces) close() {
	if len(n.open) == 0 {
		return
	}
	e := n.open[len(n.open)-1]
	for _, prefix := range n.made[e.made:] {
		n.bound[prefix] = n.bound[prefix][:len(n.bound[prefix])-1]
	}
	n.open, n.made = n.open[:len(n.open)-1], n.made[:e.made]
}
