package wire

import (
	"strconv"
	"strings"
)

// FormType says what a data form is for.
type FormType string

// The form types of XEP-0004 §3.1.
const (
	FormForm   FormType = "form"
	FormSubmit FormType = "submit"
	FormCancel FormType = "cancel"
	FormResult FormType = "result"
)

// FieldType says what a field holds.
type FieldType string

// The field types of XEP-0004 §3.3.
const (
	FieldBoolean     FieldType = "boolean"
	FieldHidden      FieldType = "hidden"
	FieldFixed       FieldType = "fixed"
	FieldText        FieldType = "text-single"
	FieldTextMulti   FieldType = "text-multi"
	FieldTextPrivate FieldType = "text-private"
	FieldList        FieldType = "list-single"
	FieldListMulti   FieldType = "list-multi"
	FieldJID         FieldType = "jid-single"
	FieldJIDMulti    FieldType = "jid-multi"
)

const formTypeVar = "FORM_TYPE"

// Form is a data form (XEP-0004).
type Form struct {
	Type         FormType
	Namespace    string // the value of FORM_TYPE, which is not in Fields
	Title        string
	Instructions string // one line for each <instructions/>
	Fields       []Field
	Reported     []Field   // the columns of a table of results
	Items        [][]Field // its rows
}

// Field is one field of a [Form]. A submitted field may have no Type.
type Field struct {
	Var          string
	Type         FieldType
	Label        string
	Desc         string
	Required     bool
	Values       []string
	Options      []string
	OptionLabels map[string]string // by option, for those that have one
}

// DecodeForm reads an <x/> element, or returns nil for nil. Types may be
// missing, but a field may not be repeated. Its error matches [BadRequest].
func DecodeForm(e *Element) (*Form, error) {
	if e == nil {
		return nil, nil
	}
	if !e.Is(NSData, "x") {
		return nil, badRequest("%s is not a data form", quote(e.Name))
	}
	f := &Form{
		Type:         FormType(e.Attr("type")),
		Title:        e.Child(NSData, "title").Text(),
		Instructions: strings.Join(texts(e, "instructions"), "\n"),
	}
	switch f.Type {
	case FormForm, FormSubmit, FormCancel, FormResult, "":
	default:
		return nil, badRequest("%s is not a type of data form", quote(string(f.Type)))
	}
	seen := map[string]bool{}
	for el := range e.All(NSData, "field") {
		field := decodeField(el)
		if field.Var != "" && seen[field.Var] {
			return nil, badRequest("the field %s is repeated", quote(field.Var))
		}
		if seen[field.Var] = true; field.Var == formTypeVar {
			f.Namespace = trimSpace(field.Value())
		} else {
			f.Fields = append(f.Fields, field)
		}
	}
	f.Reported = decodeRow(e.Child(NSData, "reported"))
	for item := range e.All(NSData, "item") {
		f.Items = append(f.Items, decodeRow(item))
	}
	return f, nil
}

func decodeRow(e *Element) (row []Field) {
	for field := range e.All(NSData, "field") {
		row = append(row, decodeField(field))
	}
	return row
}

func decodeField(e *Element) Field {
	f := Field{
		Var:      e.Attr("var"),
		Type:     FieldType(e.Attr("type")),
		Label:    e.Attr("label"),
		Desc:     e.Child(NSData, "desc").Text(),
		Required: e.Child(NSData, "required") != nil,
		Values:   texts(e, "value"),
	}
	for option := range e.All(NSData, "option") {
		value := option.Child(NSData, "value").Text()
		f.Options = append(f.Options, value)
		if label := option.Attr("label"); label != "" {
			if f.OptionLabels == nil {
				f.OptionLabels = map[string]string{}
			}
			f.OptionLabels[value] = label
		}
	}
	return f
}

func texts(e *Element, name string) (all []string) {
	for child := range e.All(NSData, name) {
		all = append(all, child.Text())
	}
	return all
}

// Element returns the <x/> element, or nil for nil.
func (f *Form) Element() *Element {
	if f == nil {
		return nil
	}
	e := New(NSData, "x", "type", string(f.Type)).Add(textElement(NSData, "title", f.Title))
	if f.Instructions != "" {
		for line := range strings.SplitSeq(f.Instructions, "\n") {
			e.Add(New(NSData, "instructions").Add(Text(line)))
		}
	}
	if f.Namespace != "" {
		e.Add(Field{Var: formTypeVar, Type: FieldHidden, Values: []string{f.Namespace}}.element())
	}
	addFields(e, f.Fields)
	if len(f.Reported) > 0 {
		e.Add(addFields(New(NSData, "reported"), f.Reported))
	}
	for _, row := range f.Items {
		e.Add(addFields(New(NSData, "item"), row))
	}
	return e
}

func addFields(e *Element, fields []Field) *Element {
	for _, field := range fields {
		e.Add(field.element())
	}
	return e
}

func (f Field) element() *Element {
	e := New(NSData, "field", "var", f.Var, "type", string(f.Type), "label", f.Label).Add(textElement(NSData, "desc", f.Desc))
	if f.Required {
		e.Add(New(NSData, "required"))
	}
	for _, v := range f.Values {
		e.Add(New(NSData, "value").Add(Text(v)))
	}
	for _, v := range f.Options {
		e.Add(New(NSData, "option", "label", f.OptionLabels[v]).Add(New(NSData, "value").Add(Text(v))))
	}
	return e
}

// Field returns the named field. It is safe on a nil *Form.
func (f *Form) Field(name string) (Field, bool) {
	if f != nil {
		for _, field := range f.Fields {
			if field.Var == name {
				return field, true
			}
		}
	}
	return Field{}, false
}

// Set replaces the field of the same name, or appends field, and returns f.
func (f *Form) Set(field Field) *Form {
	for i := range f.Fields {
		if field.Var != "" && f.Fields[i].Var == field.Var {
			f.Fields[i] = field
			return f
		}
	}
	f.Fields = append(f.Fields, field)
	return f
}

// TextField returns a text-single field.
func TextField(name, value string) Field {
	return Field{Var: name, Type: FieldText, Values: []string{value}}
}

// BoolField returns a boolean field.
func BoolField(name string, v bool) Field {
	value := "0"
	if v {
		value = "1"
	}
	return Field{Var: name, Type: FieldBoolean, Values: []string{value}}
}

// IntField returns a text-single field that holds a number.
func IntField(name string, v int64) Field { return TextField(name, strconv.FormatInt(v, 10)) }

// Value returns the first value, or "".
func (f Field) Value() string {
	if len(f.Values) == 0 {
		return ""
	}
	return f.Values[0]
}

// Bool returns the field's one value as a boolean. No value is false, as in
// XEP-0004 §3.3. Like Int's and JID's, its error matches [BadRequest].
func (f Field) Bool() (bool, error) {
	if len(f.Values) == 0 {
		return false, nil
	}
	v, err := ParseBool(f.Value())
	return v, f.check(err, "boolean")
}

// Int returns the field's one value as an integer.
func (f Field) Int() (int64, error) {
	v, err := strconv.ParseInt(trimSpace(f.Value()), 10, 64)
	return v, f.check(err, "integer")
}

// JID returns the field's one value as an address.
func (f Field) JID() (JID, error) {
	v, err := PRECIS.ParseJID(trimSpace(f.Value()))
	return v, f.check(err, "address")
}

func (f Field) check(err error, want string) error {
	if err != nil || len(f.Values) > 1 {
		return badRequest("the field %s takes one %s, not %s", quote(f.Var), want, quote(strings.Join(f.Values, ", ")))
	}
	return nil
}

// ParseBool reads an xs:boolean: 1, 0, true or false, with any white space
// round it. Its error matches [BadRequest].
func ParseBool(s string) (bool, error) {
	switch trimSpace(s) {
	case "1", "true":
		return true, nil
	case "0", "false":
		return false, nil
	}
	return false, badRequest("%s is not a boolean: use true, false, 1 or 0", quote(s))
}
