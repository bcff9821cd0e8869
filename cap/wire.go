package cap

import (
	"errors"
	"fmt"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// NS is the XEP's namespace and its disco feature.
	NS = "urn:xmpp:pubsub:cap:0"
	// FeatureItem is the disco feature of a service that takes [FieldItem].
	FeatureItem = wire.NSPubSubX + "#item-cap-value"

	// FieldLatest is the publish-option for [Condition.Latest].
	FieldLatest = "pubsub#prev_item_cap_value"
	// FieldItem is the publish-option for [Condition.Items], which is not in the XEP.
	FieldItem = "{" + wire.NSPubSubX + "}item-cap-value"
)

// Value is a CAP-V: an opaque token for one write of one item.
type Value string

// Absent stands for an item that does not exist.
const Absent Value = ""

// Entry gives the [Value] of an item.
type Entry struct {
	ItemID string
	Value  Value
}

// Map is a <cap-v-map/>.
type Map []Entry

// Element encodes the map. An empty map has no element, and gives nil.
func (m Map) Element() *wire.Element {
	if len(m) == 0 {
		return nil
	}
	el := wire.New(NS, "cap-v-map")
	el.Children = make([]wire.Content, len(m))
	entries := make([]struct { // in one allocation, since every result has a map
		wire.Element
		attrs [2]wire.Attr
	}, len(m))
	for i, e := range m {
		entry := &entries[i]
		entry.Space, entry.Name, entry.Attrs = NS, "cap-v-map-entry", entry.attrs[:0]
		if e.ItemID != "" {
			entry.Attrs = append(entry.Attrs, wire.Attr{Name: "item-id", Value: e.ItemID})
		}
		if e.Value != "" {
			entry.Attrs = append(entry.Attrs, wire.Attr{Name: "cap-value", Value: string(e.Value)})
		}
		el.Children[i] = &entry.Element
	}
	return el
}

// Get returns an item's value, or [Absent].
func (m Map) Get(itemID string) Value {
	for _, e := range m {
		if e.ItemID == itemID {
			return e.Value
		}
	}
	return Absent
}

// DecodeMap reads the map in a result or an event, inside <items/> or beside it. It
// is empty if there is none.
func DecodeMap(st wire.Stanza) (Map, error) {
	el := st.Child(NS, "cap-v-map")
	for _, parent := range []*wire.Element{st.Child(wire.NSPubSub, "pubsub"), st.Child(wire.NSEvent, "event")} {
		if el == nil && parent != nil {
			if el = parent.Child(NS, "cap-v-map"); el == nil {
				el = parent.Child(parent.Space, "items").Child(NS, "cap-v-map")
			}
		}
	}
	var m Map
	for entry := range el.Elements() {
		// The XEP's prose has the first name, and its example the second.
		if !entry.Is(NS, "cap-v-map-entry") && !entry.Is(NS, "cap-value-map-entry") {
			continue
		}
		e := Entry{ItemID: entry.Attr("item-id"), Value: Value(entry.Attr("cap-value"))}
		if e.ItemID == "" || e.Value == Absent {
			return nil, errors.New("cap: a map entry lacks its item-id or its cap-value")
		}
		m = append(m, e)
	}
	return m, nil
}

// Fields encodes the condition as publish-options.
func (c Condition) Fields() []wire.Field {
	var fields []wire.Field
	if c.Latest != nil {
		fields = append(fields, wire.Field{Var: FieldLatest, Values: []string{string(*c.Latest)}})
	}
	if len(c.Items) > 0 {
		f := wire.Field{Var: FieldItem}
		for _, v := range c.Items {
			f.Values = append(f.Values, string(v))
		}
		fields = append(fields, f)
	}
	return fields
}

// DecodeCondition reads the condition in a publish-options form, which may be nil.
// Its error is a [*wire.Error].
func DecodeCondition(form *wire.Form) (Condition, error) {
	return decodeCondition(func(name string) ([]string, bool) {
		f, ok := form.Field(name)
		return f.Values, ok
	})
}

func decodeCondition(field func(name string) ([]string, bool)) (Condition, error) {
	read := func(name string) (values []Value) {
		texts, ok := field(name)
		if ok && len(texts) == 0 {
			return []Value{Absent}
		}
		for _, text := range texts {
			values = append(values, Value(strings.TrimSpace(text)))
		}
		return values
	}
	c := Condition{Items: read(FieldItem)}
	switch latest := read(FieldLatest); len(latest) {
	case 0:
	case 1:
		c.Latest = &latest[0]
	default:
		return Condition{}, wire.NewError(wire.Modify, wire.BadRequest, FieldLatest+" takes one value")
	}
	return c, nil
}

// ConflictError says that a [Condition] did not hold, and nothing was written.
type ConflictError struct {
	// ItemID names the item that was compared; it is empty for [Condition.Latest].
	ItemID string
	// Current is the value that it has.
	Current Value
}

// Error says what has changed.
func (e *ConflictError) Error() string { return "cap: " + e.text() }

func (e *ConflictError) text() string {
	if e.ItemID == "" {
		return "the node's latest item has changed"
	}
	return fmt.Sprintf("the item %.64q has changed", e.ItemID)
}

// Unwrap returns the conflict as a [*wire.Error], which is how a host sends it.
func (e *ConflictError) Unwrap() error {
	refusal := wire.NewError(wire.Modify, wire.Conflict, e.text(),
		wire.New(wire.NSErrors, "precondition-not-met"),
		wire.New(NS, "compare-and-publish-failed").Set("cap-id", string(e.Current)))
	if e.ItemID != "" {
		refusal.App = append(refusal.App, wire.New(wire.NSPubSubX, "compared", "item-id", e.ItemID))
	}
	return refusal
}

// DecodeConflict returns the conflict that a stanza error reports, or nil.
func DecodeConflict(e *wire.Error) *ConflictError {
	failed := e.Child(NS, "compare-and-publish-failed")
	if failed == nil {
		return nil
	}
	return &ConflictError{ItemID: e.Child(wire.NSPubSubX, "compared").Attr("item-id"), Current: Value(failed.Attr("cap-id"))}
}
