// Package setting reads pubsubd's settings as people type them, and as editors save them.
// What can mean only one thing is taken to mean that. Anything else is refused with the
// form that would do.
package setting

import (
	"errors"
	"flag"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// comment matches what systemd and Docker leave of a comment after a value. After a closing
// quote, systemd drops the space before it.
var comment = regexp.MustCompile(`(\s#|#\s).*`)

// Clean removes what an editor or an environment file leaves around a value: white space,
// line ends, a byte-order mark, quotes and a comment.
func Clean(text string) string {
	text = trim(text)
	if inner := unquote(text); inner != text {
		return trim(inner)
	}
	return trim(unquote(trim(comment.ReplaceAllString(text, ""))))
}

func trim(text string) string {
	return strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' })
}

// unquote removes one pair of quotes, if it encloses all of text.
func unquote(text string) string {
	for _, pair := range [][2]string{{`"`, `"`}, {`'`, `'`}, {"“", "”"}, {"‘", "’"}} {
		rest, opened := strings.CutPrefix(text, pair[0])
		if inner, after, closed := strings.Cut(rest, pair[1]); opened && closed && after == "" {
			return inner
		}
	}
	return text
}

// List splits a value at commas and white space.
func List(text string) []string {
	entries := strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	for i := range entries {
		entries[i] = unquote(entries[i])
	}
	return entries
}

// Off says whether a value is one of the words for nothing.
func Off(text string) bool {
	return slices.Contains([]string{"off", "none", "no", "false", "never", "disabled", "unlimited"}, strings.ToLower(text))
}

// Value is a flag of any type.
type Value[T any] struct {
	To     *T
	Parse  func(string) (T, error)
	Format func(T) string
}

// String implements [flag.Value].
func (v Value[T]) String() string {
	if v.To == nil {
		return ""
	}
	return v.Format(*v.To)
}

// Set implements [flag.Value].
func (v Value[T]) Set(text string) error {
	value, err := v.Parse(Clean(text))
	if err == nil {
		*v.To = value
	}
	return err
}

// Text is a flag that takes any text.
func Text(to *string) flag.Value {
	return Value[string]{to, func(s string) (string, error) { return s, nil }, func(s string) string { return s }}
}

// Word is a flag that takes one of some words, in any case.
func Word(to *string, words ...string) flag.Value {
	parse := func(text string) (string, error) {
		if text = strings.ToLower(text); !slices.Contains(words, text) {
			return "", errors.New("say " + strings.Join(words, " or "))
		}
		return text, nil
	}
	return Value[string]{to, parse, func(s string) string { return s }}
}
