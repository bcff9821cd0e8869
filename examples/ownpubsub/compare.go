package main

// This file is all that the host adds to have compare-and-publish.

import (
	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// capFeatures go into the service's disco#info.
func capFeatures() []string { return []string{cap.NS, cap.FeatureItem} }

// compare refuses a write whose condition does not hold. It is called after
// authorisation, and under the same lock as the write.
func (t *topic) compare(r *request, id string) error {
	options, err := r.form("publish-options")
	if err != nil {
		return err
	}
	for _, field := range options.Fields {
		if field.Var != cap.FieldLatest && field.Var != cap.FieldItem {
			return wire.NewError(wire.Cancel, wire.Conflict, "unknown publish-option", wire.New(wire.NSErrors, "precondition-not-met"))
		}
	}
	condition, err := cap.DecodeCondition(options)
	if err != nil {
		return err
	}
	return cap.Check(t, condition, id)
}

// Latest implements [cap.Node].
func (t *topic) Latest() (cap.Value, error) {
	if len(t.posts) == 0 {
		return cap.Absent, nil
	}
	return cap.ValueOf(t.posts[len(t.posts)-1].serial), nil
}

// Item implements [cap.Node].
func (t *topic) Item(id string) (cap.Value, error) {
	for _, p := range t.posts {
		if p.id == id {
			return cap.ValueOf(p.serial), nil
		}
	}
	return cap.Absent, nil
}

// valuesOf returns the map that goes with posts in a result or an event.
func valuesOf(posts ...post) *wire.Element {
	var values cap.Map
	for _, p := range posts {
		values = append(values, cap.Entry{ItemID: p.id, Value: cap.ValueOf(p.serial)})
	}
	return values.Element()
}
