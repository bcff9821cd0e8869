package wire

import (
	"cmp"
	"slices"
	"strings"
)

// Equal reports whether a and b have the same names, attributes and content.
// Attribute order, prefixes and how text is split or escaped do not count;
// white space does.
func Equal(a, b *Element) bool {
	if a == nil || b == nil {
		return a == b
	}
	if !a.Is(b.Space, b.Name) || !slices.Equal(sortedAttrs(a.Attrs), sortedAttrs(b.Attrs)) {
		return false
	}
	for restA, restB := a.Children, b.Children; len(restA)+len(restB) > 0; {
		var textA, textB string
		var nextA, nextB *Element
		textA, nextA, restA = cutElement(restA)
		textB, nextB, restB = cutElement(restB)
		if textA != textB || !Equal(nextA, nextB) {
			return false
		}
	}
	return true
}

// cutElement splits content round its first element.
func cutElement(content []Content) (before string, e *Element, after []Content) {
	var text strings.Builder
	for i, c := range content {
		if t, ok := c.(Text); ok {
			text.WriteString(string(t))
		} else if e := asElement(c); e != nil {
			return text.String(), e, content[i+1:]
		}
	}
	return text.String(), nil, nil
}

// sortedAttrs returns a copy of attrs in order of name, without prefixes.
func sortedAttrs(attrs []Attr) []Attr {
	attrs = slices.Clone(attrs)
	for i := range attrs {
		attrs[i].Prefix = ""
	}
	slices.SortFunc(attrs, func(a, b Attr) int {
		return cmp.Or(strings.Compare(a.Name, b.Name), strings.Compare(a.Space, b.Space))
	})
	return attrs
}
