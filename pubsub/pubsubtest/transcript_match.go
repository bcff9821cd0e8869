package pubsubtest

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// directive returns the words of a pattern's attribute t:name.
func directive(pattern *wire.Element, name string) []string {
	value, _ := attr(pattern, nsTranscript, name)
	return strings.Fields(value)
}

func hasFlag(pattern *wire.Element, flag string) bool {
	return slices.Contains(directive(pattern, "match"), flag)
}

func attr(e *wire.Element, space, name string) (string, bool) {
	for _, a := range e.Attrs {
		if a.Space == space && a.Name == name {
			return a.Value, true
		}
	}
	return "", false
}

// names reports whether e has the name that pattern asks for.
func (v variables) names(pattern, e *wire.Element) bool {
	if pattern.Is(nsTranscript, "either") {
		return slices.ContainsFunc(slices.Collect(pattern.Elements()), func(p *wire.Element) bool { return v.names(p, e) })
	}
	space, err := v.expand(pattern.Space, nil)
	return pattern.Is(nsTranscript, "any") || err == nil && e.Is(space, pattern.Name)
}

// match returns v with what pattern captures from e, or says how e differs.
// It never changes v.
func (v variables) match(pattern, e *wire.Element) (_ variables, err error) {
	if !v.names(pattern, e) {
		return nil, fmt.Errorf("<%s xmlns='%s'/> is not the %s wanted", e.Name, e.Space, describe(pattern))
	}
	switch {
	case pattern.Is(nsTranscript, "either"):
		var misses []error
		for option := range pattern.Elements() {
			found, err := v.match(option, e)
			if err == nil {
				return found, nil
			}
			misses = append(misses, err)
		}
		return nil, errors.Join(misses...)
	case hasFlag(pattern, "same"):
		err = v.matchSame(pattern, e)
	default:
		if v, err = v.matchOwn(pattern, e); err == nil {
			v, err = v.matchChildren(pattern, e)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("<%s> %w", e.Name, err)
	}
	return v, nil
}

func (v variables) matchSame(pattern, e *wire.Element) error {
	plain := *pattern
	plain.Attrs = slices.DeleteFunc(slices.Clone(plain.Attrs), func(a wire.Attr) bool { return a.Space == nsTranscript })
	want, err := v.build(string(plain.Raw()))
	if err == nil && !wire.Equal(want, e) {
		return fmt.Errorf("is not the same as %s", want)
	}
	return err
}

// matchOwn matches attributes and text.
func (v variables) matchOwn(pattern, e *wire.Element) (_ variables, err error) {
	for _, name := range directive(pattern, "without") {
		if _, ok := e.Lookup(name); ok {
			return nil, fmt.Errorf("should have no %s", name)
		}
	}
	for _, want := range pattern.Attrs {
		if want.Space == nsTranscript {
			continue
		}
		got, ok := attr(e, want.Space, want.Name)
		if !ok {
			return nil, fmt.Errorf("has no %s", want.Name)
		}
		if v, err = v.matchValue(want.Value, got); err != nil {
			return nil, fmt.Errorf("%s %w", want.Name, err)
		}
	}
	if want := strings.TrimSpace(pattern.Text()); want != "" {
		if v, err = v.matchValue(want, strings.TrimSpace(e.Text())); err != nil {
			return nil, fmt.Errorf("text %w", err)
		}
	}
	return v, nil
}

// matchValue matches an attribute's value or an element's text.
func (v variables) matchValue(pattern, got string) (variables, error) {
	if name, rest, ok := cutCapture(pattern); ok {
		if _, err := v.matchValue(cmp.Or(rest, "*"), got); err != nil {
			return nil, err
		}
		v = maps.Clone(v)
		v[name] = got
		return v, nil
	}
	options, negated := strings.CutPrefix(pattern, "!")
	found := false
	for option := range strings.SplitSeq(options, "|") {
		ok, err := v.accepts(option, got)
		if err != nil {
			return nil, err
		}
		found = found || ok
	}
	if found == negated {
		want, _ := v.expand(pattern, nil)
		return nil, fmt.Errorf("is %q, want %q", got, want)
	}
	return v, nil
}

// cutCapture splits "?name rest".
func cutCapture(pattern string) (name, rest string, ok bool) {
	if pattern, ok = strings.CutPrefix(pattern, "?"); ok {
		name, rest = cutWord(pattern)
	}
	return name, rest, ok
}

func (v variables) accepts(option, got string) (bool, error) {
	if option == "*" {
		return got != "", nil
	}
	bound, isBound := strings.CutPrefix(option, ">")
	want, err := v.expand(strings.TrimPrefix(bound, "="), nil)
	if err != nil || !isBound {
		return got == want, err
	}
	floor, err := strconv.ParseInt(want, 10, 64)
	n, bad := strconv.ParseInt(got, 10, 64)
	return bad == nil && (n > floor || n == floor && strings.HasPrefix(bound, "=")), err
}

func (v variables) matchChildren(pattern, e *wire.Element) (variables, error) {
	children := slices.Collect(e.Elements())
	var wanted []*wire.Element
	for p := range pattern.Elements() {
		if !p.Is(nsTranscript, "not") {
			wanted = append(wanted, p)
		}
	}
	v, err := v.assign(wanted, children, hasFlag(pattern, "ordered"))
	if err != nil {
		return nil, err
	}
	for not := range pattern.All(nsTranscript, "not") {
		for banned := range not.Elements() {
			if _, err := v.assign([]*wire.Element{banned}, children, false); err == nil {
				return nil, fmt.Errorf("should not hold that %s", describe(banned))
			}
		}
	}
	if hasFlag(pattern, "only") {
		alike := slices.DeleteFunc(children, func(child *wire.Element) bool {
			return !slices.ContainsFunc(wanted, func(p *wire.Element) bool { return v.names(p, child) })
		})
		if len(alike) > len(wanted) {
			return nil, fmt.Errorf("holds %d children of the names listed, want %d", len(alike), len(wanted))
		}
	}
	return v, nil
}

// assign finds a child of its own for each wanted pattern, by backtracking.
// Children that are taken are nil.
func (v variables) assign(wanted, children []*wire.Element, ordered bool) (variables, error) {
	if len(wanted) == 0 {
		return v, nil
	}
	pattern := wanted[0]
	var miss, laterMiss error
	for i, child := range children {
		if child == nil || !v.names(pattern, child) {
			continue
		}
		found, err := v.match(pattern, child)
		if err == nil && hasFlag(pattern, "last") && i < len(children)-1 {
			err = fmt.Errorf("<%s> is not the last child", child.Name)
		}
		if err != nil {
			miss = cmp.Or(miss, err)
			continue
		}
		rest := slices.Clone(children)
		if rest[i] = nil; ordered {
			clear(rest[:i])
		}
		if found, laterMiss = found.assign(wanted[1:], rest, ordered); laterMiss == nil {
			return found, nil
		}
	}
	return nil, cmp.Or(laterMiss, miss, errors.New("lacks "+describe(pattern)))
}

// describe names the element that a pattern asks for.
func describe(pattern *wire.Element) string {
	if !pattern.Is(nsTranscript, "either") {
		return "<" + pattern.Name + "/>"
	}
	var options []string
	for option := range pattern.Elements() {
		options = append(options, describe(option))
	}
	return strings.Join(options, " or ")
}
