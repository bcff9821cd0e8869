package caching

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// NS is the XEP's namespace, and the feature that a service advertises.
const NS = "urn:xmpp:pubsub-caching:0"

// The hints that an owner sets, as boolean fields of the node's configuration. Both
// are false by default.
const (
	FieldAlwaysNotify          = "{" + NS + "}always-notify"
	FieldAllowedForSuggestions = "{" + NS + "}allowed-for-suggestions"
)

const (
	formMetadata = wire.NSPubSub + "#meta-data"

	fieldMaxItems    = "pubsub#max_items"
	fieldItemExpire  = "pubsub#item_expire"
	fieldAccessModel = "pubsub#access_model"
	fieldPersistence = "{" + NS + "}persistence"
	fieldMisspelt    = "{" + NS + "}alway-notify" // as the XEP's prose has it once

	valueMax = "max"
)

// Flag is a boolean hint that may be absent.
type Flag int

// The values of a [Flag].
const (
	Unknown Flag = iota
	No
	Yes
)

// FlagOf returns [Yes] or [No].
func FlagOf(b bool) Flag {
	if b {
		return Yes
	}
	return No
}

// String returns "true", "false" or "unknown".
func (f Flag) String() string {
	if f == Unknown {
		return "unknown"
	}
	return strconv.FormatBool(f == Yes)
}

// Persistence says how a node keeps its items. It is empty if unknown.
type Persistence string

// The values of [Persistence].
const (
	Persistent            Persistence = "persistent"               // in durable storage
	SemiPersistent        Persistence = "semi-persistent"          // until the service restarts, say
	Transient             Persistence = "transient"                // not at all
	TransientWithLastItem Persistence = "transient-with-last-item" // only the last, and not durably
)

// Unlimited stands for "max" in [Hints.MaxItems] and [Hints.ItemExpire].
const Unlimited = -1

// Hints are what a node says of itself. The zero value of each field means that the
// node does not say, which is not the same as no.
type Hints struct {
	// MaxItems is how many items are kept, or [Unlimited] for as many as the service allows.
	MaxItems int
	// ItemExpire is how long an item is kept, in whole seconds, or [Unlimited].
	ItemExpire time.Duration
	// Persistence is how items are kept.
	Persistence Persistence
	// ConsistentItems says that an item is the same whoever asks, and whenever.
	ConsistentItems Flag
	// ConsistentSet says that all who may read the node see the same ids.
	ConsistentSet Flag
	// StableItems says that an item is only ever written at the end.
	StableItems Flag
	// AlwaysNotify says that subscribers hear of every change to the node and its items.
	AlwaysNotify Flag
	// AccessModel is usually given only if it is open.
	AccessModel pubsub.AccessModel
	// AllowedForSuggestions says that the owner lets the node be suggested to strangers.
	AllowedForSuggestions Flag
	// PurgeKeepsLastItem says that a purge leaves the newest item.
	PurgeKeepsLastItem Flag
}

type namedFlag struct {
	name string
	flag *Flag
}

func (h *Hints) flags() []namedFlag {
	return []namedFlag{
		{"{" + NS + "}consistent-items", &h.ConsistentItems},
		{"{" + NS + "}consistent-set", &h.ConsistentSet},
		{"{" + NS + "}stable-items", &h.StableItems},
		{FieldAlwaysNotify, &h.AlwaysNotify},
		{FieldAllowedForSuggestions, &h.AllowedForSuggestions},
		{"{" + NS + "}purge-keep-last-item", &h.PurgeKeepsLastItem},
	}
}

// Form returns a metadata form that holds only the hints.
func (h Hints) Form() *wire.Form {
	form := &wire.Form{Type: wire.FormResult, Namespace: formMetadata}
	h.AddTo(form)
	return form
}

// AddTo sets the hints in a node's metadata form, and removes the fields of those
// that are unknown. A service that advertises [NS] must know all but AccessModel.
func (h Hints) AddTo(form *wire.Form) {
	set := func(name string, t wire.FieldType, value string) {
		if value == "" {
			form.Fields = slices.DeleteFunc(form.Fields, func(f wire.Field) bool { return f.Var == name })
		} else {
			form.Set(wire.Field{Var: name, Type: t, Values: []string{value}})
		}
	}
	set(fieldMaxItems, wire.FieldText, encodeLimit(int64(h.MaxItems), 1))
	set(fieldItemExpire, wire.FieldText, encodeLimit(int64(h.ItemExpire), int64(time.Second)))
	set(fieldAccessModel, wire.FieldList, string(h.AccessModel))
	set(fieldPersistence, wire.FieldList, string(h.Persistence))
	for _, f := range h.flags() {
		value := ""
		if *f.flag != Unknown {
			value = f.flag.String()
		}
		set(f.name, wire.FieldBoolean, value)
	}
}

func encodeLimit(n, unit int64) string {
	switch {
	case n < 0:
		return valueMax
	case n == 0:
		return ""
	}
	return strconv.FormatInt(max(n/unit, 1), 10)
}

// DecodeHints reads the hints in the forms of a node's disco#info result. It uses
// the metadata form, or failing that one without a FORM_TYPE. It ignores the types
// of fields, and leaves unknown a hint that is empty, ambiguous or malformed.
func DecodeHints(forms ...*wire.Form) Hints {
	for _, namespace := range []string{formMetadata, ""} {
		for _, form := range forms {
			if form != nil && form.Namespace == namespace {
				return decodeForm(form)
			}
		}
	}
	return Hints{}
}

func decodeForm(form *wire.Form) Hints {
	value := func(name string) string {
		field, ok := form.Field(name)
		if !ok && name == FieldAlwaysNotify {
			field, _ = form.Field(fieldMisspelt)
		}
		if len(field.Values) != 1 {
			return ""
		}
		return strings.TrimSpace(field.Value())
	}
	h := Hints{
		MaxItems:    int(decodeLimit(value(fieldMaxItems), 1, math.MaxInt)),
		ItemExpire:  time.Duration(decodeLimit(value(fieldItemExpire), int64(time.Second), math.MaxInt64)),
		AccessModel: pubsub.AccessModel(value(fieldAccessModel)),
	}
	switch p := Persistence(value(fieldPersistence)); p {
	case Persistent, SemiPersistent, Transient, TransientWithLastItem:
		h.Persistence = p
	}
	for _, f := range h.flags() {
		if on, err := wire.ParseBool(value(f.name)); err == nil {
			*f.flag = FlagOf(on)
		}
	}
	return h
}

// decodeLimit reads an integer-or-max. A number too large to hold is no limit.
func decodeLimit(text string, unit, most int64) int64 {
	n, _ := strconv.ParseInt(text, 10, 64) // zero if malformed, the nearest if out of range
	switch {
	case text == valueMax || n >= most/unit:
		return Unlimited
	case n <= 0:
		return 0
	}
	return n * unit
}
