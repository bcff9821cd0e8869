package wire

import (
	"cmp"
	"fmt"
	"unicode/utf8"
)

// Check reports the first thing in s that XML cannot carry, and that writing would
// therefore alter: invalid UTF-8, a character such as NUL, or a malformed name.
func (s Stanza) Check() error {
	if err := cmp.Or(checkText(s.ID), checkText(s.Type), checkText(s.Lang)); err != nil {
		return fmt.Errorf("an attribute of <%s/> %w", s.Kind, err)
	}
	return checkContent(string(s.Kind), s.Payload)
}

func checkContent(parent string, children []Content) error {
	for _, c := range children {
		var err error
		switch c := c.(type) {
		case *Element:
			if err := checkElement(c); err != nil {
				return err
			}
		case Text:
			err = checkText(string(c))
		case Raw:
			err = checkText(string(c))
		}
		if err != nil {
			return fmt.Errorf("the text of <%s/> %w", parent, err)
		}
	}
	return nil
}

func checkElement(e *Element) error {
	if e == nil {
		return nil
	}
	if !isName(e.Name) {
		return fmt.Errorf("%s is not a name that an element can have", quote(e.Name))
	}
	if err := checkText(e.Space); err != nil {
		return fmt.Errorf("the namespace of <%s/> %w", e.Name, err)
	}
	for i := range e.Attrs {
		a := &e.Attrs[i]
		if !isName(a.Name) {
			return fmt.Errorf("%s is not a name that an attribute of <%s/> can have", quote(a.Name), e.Name)
		}
		if err := cmp.Or(checkText(a.Value), checkText(a.Space)); err != nil {
			return fmt.Errorf("the attribute %s of <%s/> %w", a.Name, e.Name, err)
		}
	}
	return checkContent(e.Name, e.Children)
}

func checkText(s string) error {
	for i := span(s, 0, plainText); i < len(s); i = span(s, i, plainText) {
		r, size, ok := nextChar(s[i:])
		switch {
		case ok:
			i += size
		case r == utf8.RuneError:
			return fmt.Errorf("holds invalid UTF-8 at byte %d", i)
		default:
			return fmt.Errorf("holds the character %U, which XML forbids, at byte %d", r, i)
		}
	}
	return nil
}
