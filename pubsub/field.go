package pubsub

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

// Field declares a field of one of the service's forms. The service validates what
// is submitted, so hooks read only values that fit the declaration.
type Field struct {
	// Var is the field's name, and Label its description for people.
	Var, Label string
	// Type is text-single unless set.
	Type wire.FieldType
	// Default is the value of a field that was never set, or was submitted empty.
	Default string
	// Options, if any, are the only values allowed.
	Options []string
	// Range, if set, makes the value an integer.
	Range *Range
	// Public says that subscribers are told a node field's value when the configuration
	// changes. Otherwise only owners are.
	Public bool
	// Secret says that only owners may use a node field as a precondition, whose outcome
	// would let others guess at its value.
	Secret bool

	addresses wire.AddressRules // the service's
	describes bool              // it only tells people of the node
	suggested []string          // the options of a list that also takes other values
}

// Range bounds an integer [Field].
type Range struct {
	// Min and Max are inclusive.
	Min, Max int64
	// AllowMax also admits the word "max", which [Values.Int] reads as zero.
	AllowMax bool
}

const valueMax = "max"

// Values are form values by field name. Those that the service hands out are
// validated, spelt one way, shared, and must not be modified.
type Values map[string][]string

// Has says whether a field is present, even if empty.
func (v Values) Has(name string) bool {
	_, ok := v[name]
	return ok
}

// Get returns a field's first value, or "".
func (v Values) Get(name string) string {
	if values := v[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// Bool returns a boolean field, or false.
func (v Values) Bool(name string) bool { return v.Get(name) == "1" }

// Int returns an integer field, or zero.
func (v Values) Int(name string) int64 {
	value := v.Get(name)
	if value == "" || value == valueMax {
		return 0
	}
	n, _ := strconv.ParseInt(value, 10, 64) // validated when submitted
	return n
}

// parse validates a field's values and gives them their one spelling.
func (f Field) parse(values []string) ([]string, error) {
	multi := f.Type == wire.FieldListMulti || f.Type == wire.FieldJIDMulti || f.Type == wire.FieldTextMulti
	if !multi && len(values) > 1 {
		return nil, fmt.Errorf("%s takes one value", f.Var)
	}
	if len(values) == 0 || (len(values) == 1 && values[0] == "") {
		if f.Default == "" {
			return []string{}, nil
		}
		values = []string{f.Default}
	}
	parsed := make([]string, len(values))
	for i, value := range values {
		var err error
		if parsed[i], err = f.parseOne(value); err != nil {
			return nil, fmt.Errorf("%s cannot be %.64q: %w", f.Var, value, err)
		}
	}
	if multi && f.Type != wire.FieldTextMulti {
		slices.Sort(parsed)
		parsed = slices.Compact(parsed)
	}
	return parsed, nil
}

func (f Field) parseOne(value string) (string, error) {
	word := strings.TrimSpace(value)
	switch {
	case f.Type == wire.FieldBoolean:
		on, err := wire.ParseBool(word)
		if err != nil {
			return "", errors.New("it must be true or false")
		}
		if on {
			return "1", nil
		}
		return "0", nil
	case f.Type == wire.FieldJID || f.Type == wire.FieldJIDMulti:
		jid, err := f.addresses.ParseJID(word)
		if err != nil {
			return "", errors.New("it must be a JID")
		}
		return jid.String(), nil
	case f.Range != nil:
		if word == valueMax && f.Range.AllowMax {
			return word, nil
		}
		n, err := strconv.ParseInt(word, 10, 64)
		if err != nil || n < f.Range.Min || n > f.Range.Max {
			return "", fmt.Errorf("it must be a whole number from %d to %d", f.Range.Min, f.Range.Max)
		}
		return strconv.FormatInt(n, 10), nil
	case f.Options != nil:
		if !slices.Contains(f.Options, word) {
			return "", fmt.Errorf("it must be one of %s", strings.Join(f.Options, ", "))
		}
		return word, nil
	}
	return value, nil
}

// schema is the fields of a form.
type schema []Field

func (s schema) find(name string) (Field, bool) {
	i := slices.IndexFunc(s, func(f Field) bool { return f.Var == name })
	if i < 0 {
		return Field{}, false
	}
	return s[i], true
}

// public returns the fields that all subscribers may know.
func (s schema) public() schema {
	return slices.DeleteFunc(slices.Clone(s), func(f Field) bool { return !f.Public || f.Secret })
}

// withDefaults returns v with every field that it lacks at its default.
func (s schema) withDefaults(v Values) Values {
	all := make(Values, len(s))
	for _, f := range s {
		all[f.Var], _ = f.parse(nil) // checked at construction
	}
	maps.Copy(all, v)
	return all
}

// maxFormSize bounds a stored form, as it is written in a stanza.
const maxFormSize = 16 << 10

// merge returns base with the submitted changes. Unknown fields are ignored, as
// XEP-0004 demands, unless that could do harm.
func (s schema) merge(base, changes Values) (Values, error) {
	merged := maps.Clone(base)
	for _, name := range slices.Sorted(maps.Keys(changes)) {
		f, known := s.find(name)
		if !known {
			if err := s.checkUnknown(name, changes[name]); err != nil {
				return nil, err
			}
			continue
		}
		// A value that stands is not judged again by limits that have changed since.
		if current, set := base[name]; set && slices.Equal(current, changes[name]) {
			continue
		}
		values, err := f.parse(changes[name])
		if err != nil {
			return nil, err
		}
		if merged == nil {
			merged = Values{}
		}
		merged[name] = values
	}
	size := 0
	for _, values := range merged {
		for _, value := range values {
			size += len("<value></value>") + len(value)
			size += len("&amp;") * (strings.Count(value, "&") + strings.Count(value, "<") + strings.Count(value, ">") + strings.Count(value, "\r"))
		}
	}
	if size > maxFormSize {
		return nil, fmt.Errorf("the size of a form's values is limited to %d bytes", maxFormSize)
	}
	return merged, nil
}

// form shows values: with labels and options to be filled in, or bare as a result.
func (s schema) form(t wire.FormType, namespace string, v Values) *wire.Form {
	form := &wire.Form{Type: t, Namespace: namespace}
	v = s.withDefaults(v)
	for _, f := range s {
		field := wire.Field{Var: f.Var, Type: cmp.Or(f.Type, wire.FieldText), Values: v[f.Var]}
		if t == wire.FormForm {
			field.Label = f.Label
			if f.Type == wire.FieldList || f.Type == wire.FieldListMulti {
				field.Options = f.offered(v[f.Var])
			}
		}
		form.Fields = append(form.Fields, field)
	}
	return form
}

// offered returns a list's options. Clients let users pick nothing else, so a list that takes any
// value offers those that it has.
func (f Field) offered(current []string) []string {
	if f.Options != nil {
		return f.Options
	}
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(f.suggested, current))))
}

// submitted returns the values of the form in parent, or nil if there is none or it
// was cancelled.
func submitted(parent *wire.Element, namespace string) (Values, error) {
	if err := checkForm(parent); err != nil {
		return nil, err
	}
	form, err := wire.DecodeForm(parent.Child(wire.NSData, "x"))
	if err != nil || form == nil || form.Type == wire.FormCancel {
		return nil, err
	}
	if form.Namespace != "" && form.Namespace != namespace {
		return nil, errBadRequest("", "the form's FORM_TYPE must be %s", namespace)
	}
	v := make(Values, len(form.Fields))
	for _, f := range form.Fields {
		if f.Var != "" {
			v[f.Var] = f.Values
		}
	}
	return v, nil
}
