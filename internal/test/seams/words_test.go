package seams

import (
	"slices"
	"strings"
)

// Every payload, id, token, title, node name and account that a history makes up is a word:
// one of these kinds, and a number. So they can be found, and changed, in any XML.
var wordKinds = []string{"text", "id", "token", "title", "node", "user", "guest", "client"}

// mapWords replaces each word in a text. A regular expression would take a fifth of the tests' time.
func mapWords(text string, replace func(word string) string) string {
	var b strings.Builder
	for {
		number := strings.IndexAny(text, "0123456789")
		if number < 0 {
			return b.String() + text
		}
		start, end := number, number
		for start > 0 && 'a' <= text[start-1] && text[start-1] <= 'z' {
			start--
		}
		for end < len(text) && '0' <= text[end] && text[end] <= '9' {
			end++
		}
		word := text[start:end]
		if slices.Contains(wordKinds, text[start:number]) {
			word = replace(word)
		}
		b.WriteString(text[:start])
		b.WriteString(word)
		text = text[end:]
	}
}

func wordsOf(text string) (words []string) {
	mapWords(text, func(word string) string {
		words = append(words, word)
		return word
	})
	return words
}
