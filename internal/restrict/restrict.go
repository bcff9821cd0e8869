// Package restrict recognises the parts of a request that may be meant to restrict access.
//
// XMPP has a receiver ignore what it does not understand. But a whitelist that is ignored for
// being in the wrong place, or under the wrong name, leaves a node open while its owner is told
// of success. So whoever is about to pass something over asks here first, and refuses instead.
package restrict

import (
	"strings"
	"unicode"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Gist is a name without its prefix, its case and its punctuation.
func Gist(name string) string {
	name = strings.ToLower(name[strings.LastIndexAny(name, "#}:")+1:])
	name = strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return r
		}
		return -1
	}, strings.TrimPrefix(name, "x-"))
	return strings.TrimPrefix(name, "pubsub")
}

// Name says whether a name speaks of who may do what.
func Name(name string) bool {
	gist := Gist(name)
	for _, word := range [...]string{
		"access", "whitelist", "allowlist", "blacklist", "blocklist", "private", "outcast", "affiliat",
		"publishmodel", "subscriptionmodel", "rostergroup", "permtoken", "deny", "grant",
	} {
		if strings.Contains(gist, word) {
			return true
		}
	}
	return false
}

// Value says whether a value names an access model, a publish model or an affiliation that shuts somebody out.
func Value(value string) bool {
	switch strings.ToLower(strings.TrimSpace(value)) {
	case "whitelist", "authorize", "presence", "roster", "publishers", "subscribers", "outcast":
		return true
	}
	return false
}

// Attr says whether an attribute that its element does not define could restrict access.
func Attr(a wire.Attr) bool { return Name(a.Name) || Value(a.Value) }

// Element says whether an element that nobody reads could restrict access, or holds what could:
// a form's field, or anything of XEP-0060's that is not empty.
func Element(el *wire.Element) bool {
	if Name(el.Name) || Value(el.Text()) || (strings.EqualFold(el.Name, "field") && len(el.Children) > 0) {
		return true
	}
	ours := strings.HasPrefix(el.Space, wire.NSPubSub)
	for _, a := range el.Attrs {
		if ours || Attr(a) {
			return true
		}
	}
	for child := range el.Elements() {
		if Element(child) {
			return true
		}
	}
	return false
}
