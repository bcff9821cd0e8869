package pubsub

import (
	"encoding/xml"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// withOwnVerb returns a <pubsub/> whose verb is in its own namespace, if that
// had another of XEP-0060's. Some names exist in several of them, so clients mix them up,
// and for those both Prosody and ejabberd go by the name.
func (s *Service) withOwnVerb(payload *wire.Element) (*wire.Element, error) {
	// Smack writes the entries of an owner's subscriptions in the subscribers' namespace.
	if payload.Space == wire.NSOwner && payload.Child(wire.NSOwner, "subscriptions").Child(wire.NSPubSub, "subscription") != nil {
		return moved(payload, wire.NSPubSub, wire.NSOwner), nil
	}
	for el := range payload.Elements() {
		if !slices.Contains([]string{wire.NSPubSub, wire.NSOwner, wire.NSEvent}, el.Space) {
			continue
		}
		if el.Space == payload.Space {
			break
		}
		if _, ok := s.verbs[claim{nameOf(payload), xml.Name{Space: payload.Space, Local: el.Name}}]; !ok {
			break
		}
		if !slices.Contains([]string{"configure", "create", "default", "delete", "items", "purge", "subscriptions"}, el.Name) {
			return nil, errBadRequest("", "<%s/> must be in the namespace %s", el.Name, payload.Space)
		}
		return moved(payload, el.Space, payload.Space), nil
	}
	return payload, nil
}

// moved returns a copy of an element in which all that is in one namespace is in another.
func moved(el *wire.Element, from, to string) *wire.Element {
	if el.Space != from && el.Space != to {
		return el
	}
	copied := &wire.Element{Space: to, Name: el.Name, Attrs: el.Attrs}
	for child := range el.Elements() {
		copied.Add(moved(child, from, to))
	}
	return copied.Add(wire.Text(el.Text()))
}
