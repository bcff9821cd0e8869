package setting

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	utf "golang.org/x/text/encoding/unicode"
)

// Secrets returns what the text of a secret may stand for, the likeliest first. Quotes and
// spaces can be part of a secret, so only the server can tell which is meant. The text itself
// is always among them, unless it holds nothing but a line end.
func Secrets(text string) []string {
	saved := strings.TrimRight(strings.TrimPrefix(decode(text), "\ufeff"), "\r\n")
	if saved == "" {
		return nil
	}
	readings := []string{saved, trim(saved), unquote(trim(saved)), Clean(saved)}
	if strings.ContainsFunc(text, func(r rune) bool { return unicode.IsControl(r) || r == '\ufeff' }) {
		readings = append(readings, text)
	} else {
		readings = slices.Insert(readings, 0, text)
	}
	var secrets []string
	for _, r := range readings {
		if r != "" && !slices.Contains(secrets, r) {
			secrets = append(secrets, r)
		}
	}
	return secrets
}

// decode turns what an editor on Windows has saved into UTF-8.
func decode(text string) string {
	decoder := charmap.Windows1252.NewDecoder()
	switch {
	case strings.HasPrefix(text, "\xfe\xff") || strings.HasPrefix(text, "\x00"):
		decoder = utf.UTF16(utf.BigEndian, utf.UseBOM).NewDecoder()
	case strings.HasPrefix(text, "\xff\xfe") || strings.Contains(text, "\x00"):
		decoder = utf.UTF16(utf.LittleEndian, utf.UseBOM).NewDecoder()
	case utf8.ValidString(text):
		return text
	}
	decoded, _ := decoder.String(text)           // these replace what they cannot read
	return strings.TrimSuffix(decoded, "\ufffd") // half a character, where a line end was cut
}
