package wire

import (
	"encoding/xml"
	"strconv"
	"strings"
	"sync"
	"unicode/utf8"
)

// Classes of byte. Bytes outside ASCII are in none.
const (
	nameStart uint8 = 1 << iota
	namePart
	plainText // stands for itself in character data
	plainAttr // stands for itself in an attribute value
	inTag     // ends neither a tag nor its unquoted part

	// Needs no normalising in that part of an address:
	plainLocal
	plainLabel
	plainResource
)

var class = func() (t [256]uint8) {
	for c := range rune(utf8.RuneSelf) {
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || c == '_' {
			t[c] |= nameStart | namePart
		}
		if '0' <= c && c <= '9' || c == '-' || c == '.' {
			t[c] |= namePart
		}
		if (c >= ' ' || c == '\n' || c == '\t') && !strings.ContainsRune("<>&", c) {
			t[c] |= plainText
		}
		if c >= ' ' && !strings.ContainsRune(`<&'"`, c) {
			t[c] |= plainAttr
		}
		if !strings.ContainsRune(`/>'"`, c) {
			t[c] |= inTag
		}
		if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '-' {
			t[c] |= plainLocal | plainLabel
		}
		if strings.ContainsRune("._+", c) {
			t[c] |= plainLocal
		}
		if '!' <= c && c <= '~' {
			t[c] |= plainResource
		}
	}
	return t
}()

// span returns where the run of bytes of one class that starts at s[i] ends.
func span(s string, i int, of uint8) int {
	rest := s[i:]
	for len(rest) > 8 && common(rest)&of != 0 {
		rest = rest[8:]
	}
	n := 0
	for n < len(rest) && class[rest[n]]&of != 0 {
		n++
	}
	return len(s) - len(rest) + n
}

// only reports whether every byte of s is of one class, for less than [span] takes.
func only(s string, of uint8) bool {
	if len(s) < 8 {
		for i := range len(s) {
			of &= class[s[i]]
		}
		return of != 0
	}
	of &= common(s[len(s)-8:])
	for ; len(s) > 8; s = s[8:] {
		of &= common(s)
	}
	return of != 0
}

// common returns the classes that the first eight bytes of s share.
func common(s string) uint8 {
	_ = s[7]
	return class[s[0]] & class[s[1]] & class[s[2]] & class[s[3]] & class[s[4]] & class[s[5]] & class[s[6]] & class[s[7]]
}

// isChar is the Char production of XML 1.0.
func isChar(r rune) bool {
	return r == '\t' || r == '\n' || r == '\r' ||
		0x20 <= r && r <= 0xD7FF || 0xE000 <= r && r <= 0xFFFD || 0x10000 <= r && r <= utf8.MaxRune
}

// nextChar decodes the start of s, and reports whether XML allows it.
func nextChar(s string) (r rune, size int, ok bool) {
	r, size = utf8.DecodeRuneInString(s)
	return r, size, isChar(r) && (r != utf8.RuneError || size > 1)
}

// wideNames classes the characters that names may hold, in the terms of XML 1.0 up to
// its fourth edition. The fifth allows more, but expat and encoding/xml do not: one
// such name in a stored item would end the connection of every server and client
// that was sent it. The edition's long tables are taken from encoding/xml.
var wideNames = sync.OnceValue(func() []uint8 {
	const last = 0xD7A3
	isName := func(s string) bool {
		_, err := xml.NewDecoder(strings.NewReader("<" + s + "/>")).RawToken()
		return err == nil
	}
	t := make([]uint8, last+1)
	for r := rune(utf8.RuneSelf); r <= last; r++ {
		if isName(string(r)) {
			t[r] = nameStart | namePart
		} else if isName("a" + string(r)) {
			t[r] = namePart
		}
	}
	return t
})

// inNames reports whether r is of the class nameStart or namePart. The colon is not.
func inNames(r rune, of uint8) bool {
	if r < utf8.RuneSelf {
		return class[r]&of != 0
	}
	wide := wideNames()
	return int(r) < len(wide) && wide[r]&of != 0
}

func isNameStart(r rune) bool { return inNames(r, nameStart) }

func isNamePart(r rune) bool { return inNames(r, namePart) }

// nameLen returns the length of the name without a colon that starts s.
func nameLen(s string) int {
	i := 0
	if s != "" && class[s[0]]&nameStart != 0 {
		for i < len(s) && class[s[i]]&namePart != 0 { // too few for span to pay
			i++
		}
	}
	for i < len(s) && s[i] >= utf8.RuneSelf {
		r, size, ok := nextChar(s[i:])
		if !ok || !isNamePart(r) || i == 0 && !isNameStart(r) {
			break
		}
		i = span(s, i+size, namePart)
	}
	return i
}

func isName(s string) bool { return s != "" && nameLen(s) == len(s) }

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\t' || c == '\r' }

func trimSpace(s string) string { return strings.Trim(s, " \n\t\r") }

// quote renders input for an error text, cut so that the error stays small.
func quote(s string) string {
	const most = 64
	if len(s) > most {
		return strconv.Quote(strings.ToValidUTF8(s[:most], "")) + "..."
	}
	return strconv.Quote(s)
}
