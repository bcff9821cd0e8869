package wire

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// scanner cuts XML 1.0 into names, attributes and text. It knows nothing of
// nesting or namespaces. After its first error it acts as if input had ended.
//
// encoding/xml cannot do this job: it does not tell a line break in an
// attribute value, which means a space, from a reference to one.
type scanner struct {
	rest string
	buf  []byte // text being unescaped
	err  *Error

	skimming bool // text is checked and not kept, and there are no asides
}

func (s *scanner) fail(err *Error) {
	if s.err == nil {
		s.err = err
	}
	s.rest = ""
}

func (s *scanner) malformed(why string) { s.fail(badRequest("malformed XML: %s", why)) }

// eat consumes token if it comes next.
func (s *scanner) eat(token string) (ok bool) {
	s.rest, ok = strings.CutPrefix(s.rest, token)
	return ok
}

// space consumes white space and reports whether there was any.
func (s *scanner) space() bool {
	i := 0
	for i < len(s.rest) && isSpace(s.rest[i]) {
		i++
	}
	s.rest = s.rest[i:]
	return i > 0
}

// until consumes input through end and returns what came before it.
func (s *scanner) until(end string) string {
	before, after, ok := strings.Cut(s.rest, end)
	if !ok {
		s.malformed("missing " + end)
		return ""
	}
	s.rest = after
	return before
}

// aside consumes a comment or processing instruction if one comes next.
func (s *scanner) aside() bool {
	switch {
	case s.skimming:
		return false
	case s.eat("<!--"):
		s.until("-->")
	case s.eat("<?"):
		s.until("?>")
	default:
		return false
	}
	return true
}

func (s *scanner) name() (prefix, local string) {
	if local = s.namePart(); s.eat(":") {
		return local, s.namePart()
	}
	return "", local
}

func (s *scanner) namePart() string {
	n := nameLen(s.rest)
	if n == 0 {
		s.malformed("expected a name at " + quote(s.rest))
		return ""
	}
	name := s.rest[:n]
	s.rest = s.rest[n:]
	return name
}

// openTag consumes an opening or empty tag, and appends to attrs.
func (s *scanner) openTag(attrs []Attr) (prefix, name string, _ []Attr, empty bool) {
	if !s.eat("<") {
		s.malformed("expected an element at " + quote(s.rest))
	}
	prefix, name = s.name()
	for s.err == nil {
		spaced := s.space()
		if empty = s.eat("/>"); empty || s.eat(">") {
			break
		}
		if !spaced {
			s.malformed("the tag " + quote(name) + " is not closed")
		}
		var a Attr
		a.Prefix, a.Name = s.name()
		a.Value = s.value()
		attrs = append(attrs, a)
	}
	return prefix, name, attrs, empty
}

// closeTag consumes the closing tag of the named element.
func (s *scanner) closeTag(prefix, name string) {
	ok := s.eat("</") && (prefix == "" || s.eat(prefix) && s.eat(":")) && s.eat(name)
	if s.space(); !ok || !s.eat(">") {
		s.malformed("the element " + quote(name) + " is not closed")
	}
}

// value consumes an equals sign and a quoted attribute value.
func (s *scanner) value() string {
	s.space()
	ok := s.eat("=")
	s.space()
	if !ok || s.rest == "" || s.rest[0] != '\'' && s.rest[0] != '"' {
		s.malformed("an attribute has no quoted value")
		return ""
	}
	mark := s.rest[:1]
	s.rest = s.rest[1:]
	raw := s.until(mark)
	if only(raw, plainAttr) {
		return raw
	}
	s.buf = s.buf[:0]
	if s.unescape(raw, plainAttr, false); s.skimming {
		return raw
	}
	return string(s.buf)
}

// text consumes everything up to the next tag, and returns its characters.
func (s *scanner) text() string {
	n := span(s.rest, 0, plainText)
	if tail := s.rest[n:]; len(tail) > 1 && tail[0] == '<' && tail[1] != '!' && tail[1] != '?' {
		text := s.rest[:n]
		s.rest = tail
		return text
	}
	s.buf = s.buf[:0]
	for {
		n := strings.IndexByte(s.rest, '<')
		if n < 0 {
			n = len(s.rest)
		}
		raw := s.rest[:n]
		s.rest = s.rest[n:]
		if strings.Contains(raw, "]]>") {
			s.malformed("]]> outside a CDATA section")
		}
		s.unescape(raw, plainText, false)
		if s.eat("<![CDATA[") {
			s.unescape(s.until("]]>"), plainText, true)
		} else if !s.aside() {
			return string(s.buf)
		}
	}
}

// unescape appends raw to buf with references resolved, line ends normalised
// and, in an attribute value, white space turned into spaces.
func (s *scanner) unescape(raw string, plain uint8, cdata bool) {
	for s.err == nil {
		n := span(raw, 0, plain)
		if !s.skimming {
			s.buf = append(s.buf, raw[:n]...)
		}
		if raw = raw[n:]; raw == "" {
			return
		}
		r, size, ok := nextChar(raw)
		switch {
		case !ok:
			s.malformed("a character that XML forbids, or invalid UTF-8")
		case r == '<' && !cdata:
			s.malformed("< in an attribute value")
		case r == '&' && !cdata:
			r, size = s.reference(raw)
		case isSpace(raw[0]):
			if strings.HasPrefix(raw, "\r\n") {
				size = 2
			}
			if r = '\n'; plain == plainAttr {
				r = ' '
			}
		}
		if raw = raw[size:]; !s.skimming {
			s.buf = utf8.AppendRune(s.buf, r)
		}
	}
}

// reference resolves the entity or character reference that starts raw.
func (s *scanner) reference(raw string) (r rune, size int) {
	size = strings.IndexByte(raw, ';') + 1
	switch raw[:size] {
	case "&lt;":
		return '<', size
	case "&gt;":
		return '>', size
	case "&amp;":
		return '&', size
	case "&apos;":
		return '\'', size
	case "&quot;":
		return '"', size
	}
	if digits, ok := strings.CutPrefix(raw[:size], "&#"); ok {
		base := 10
		if digits, ok = strings.CutPrefix(digits, "x"); ok {
			base = 16
		}
		if n, err := strconv.ParseUint(strings.TrimSuffix(digits, ";"), base, 31); err == nil && isChar(rune(n)) {
			return rune(n), size
		}
	}
	s.malformed("a bad reference at " + quote(raw))
	return 0, 0
}
