package wire

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Classes of byte. Bytes outside ASCII are in none.
const (
	nameStart uint8 = 1 << iota
	namePart
	plainText // stands for itself in character data
	plainAttr // stands for itself in an attribute value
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
	}
	return t
}()

// span returns where the run of bytes of a class that starts at s[i] ends.
func span(s string, i int, of uint8) int {
	for i < len(s) && class[s[i]]&of != 0 {
		i++
	}
	return i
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

// isNameStart is the NameStartChar production, less the colon.
func isNameStart(r rune) bool {
	if r < utf8.RuneSelf {
		return class[r]&nameStart != 0
	}
	return 0xC0 <= r && r <= 0x1FFF && r != 0xD7 && r != 0xF7 && r != 0x37E && (r < 0x300 || r > 0x36F) ||
		r == 0x200C || r == 0x200D || 0x2070 <= r && r <= 0x218F || 0x2C00 <= r && r <= 0x2FEF ||
		0x3001 <= r && r <= 0xD7FF || 0xF900 <= r && r <= 0xFDCF || 0xFDF0 <= r && r <= 0xFFFD ||
		0x10000 <= r && r <= 0xEFFFF
}

// isNamePart is the NameChar production, less the colon.
func isNamePart(r rune) bool {
	if r < utf8.RuneSelf {
		return class[r]&namePart != 0
	}
	return isNameStart(r) || r == 0xB7 || 0x300 <= r && r <= 0x36F || r == 0x203F || r == 0x2040
}

// nameLen returns the length of the name without a colon that starts s.
func nameLen(s string) int {
	i := 0
	if s != "" && class[s[0]]&nameStart != 0 {
		i = span(s, 1, namePart)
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
