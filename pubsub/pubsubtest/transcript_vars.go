package pubsubtest

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// nsTranscript is what the prefix t means in a transcript.
const nsTranscript = wire.NSPubSubX + "#transcript"

// creator is the one actor with the same address in every case, so that a
// target can give it the right to create nodes.
const creator = "alice"

var cast = []string{creator, "bob", "carol", "dave", "erin"}

func splitActor(actor string) (name, resource string) {
	name, resource, _ = strings.Cut(actor, "/")
	return name, cmp.Or(resource, "home")
}

// variables are the values that a case writes as $name.
type variables map[string]string

func newVariables(service, domain, run string) variables {
	v := variables{
		"service": service, "node": "node-" + run,
		"pubsub": wire.NSPubSub, "owner": wire.NSOwner, "event": wire.NSEvent, "errors": wire.NSErrors,
		"info": wire.NSDiscoInfo, "items": wire.NSDiscoItems, "data": wire.NSData, "rsm": wire.NSRSM,
		"stanzas": wire.NSStanzas, "delay": wire.NSDelay, "x": wire.NSPubSubX, "test": "urn:example:test",
	}
	for _, name := range cast {
		v[name] = name + "-" + run + "@" + domain
	}
	v[creator] = creator + "@" + domain
	return v
}

// reference matches $$, $name, ${name} and ${name+1}.
var reference = regexp.MustCompile(`\$(?:\$|(\w+)|\{(\w+)([+-]\d+)?\})`)

func splitReference(ref string) (name, offset string) {
	m := reference.FindStringSubmatch(ref)
	return m[1] + m[2], m[3]
}

// expand replaces the references in s, passing values through escape if given.
func (v variables) expand(s string, escape func(string) string) (_ string, err error) {
	s = reference.ReplaceAllStringFunc(s, func(ref string) string {
		name, offset := splitReference(ref)
		value, ok := v[name]
		switch {
		case name == "":
			return "$"
		case !ok:
			err = fmt.Errorf("%s is not set", ref)
		case offset != "":
			n, bad := strconv.ParseInt(value, 10, 64)
			by, badOffset := strconv.ParseInt(offset, 10, 64)
			if bad != nil || badOffset != nil {
				err = fmt.Errorf("%s: %q is not a number", ref, value)
			}
			return strconv.FormatInt(n+by, 10)
		case escape != nil:
			return escape(value)
		}
		return value
	})
	return s, err
}

func escapeXML(s string) string {
	var b strings.Builder
	_ = xml.EscapeText(&b, []byte(s)) // A Builder cannot fail.
	return b.String()
}

// parseFragment reads any number of elements as the children of one.
func parseFragment(s string) (*wire.Element, error) {
	return wire.Parse("<t:any xmlns='" + wire.NSClient + "' xmlns:t='" + nsTranscript + "'>" + s + "</t:any>")
}

// build makes the element that a step sends.
func (v variables) build(text string) (*wire.Element, error) {
	text, err := v.expand(text, escapeXML)
	if err != nil {
		return nil, err
	}
	e, err := parseInStream(text)
	if err != nil {
		return nil, err
	}
	return e, expandForms(e)
}

// expandForms turns each <t:submit form='TYPE'>name=value ...</t:submit> under
// e into a data form.
func expandForms(e *wire.Element) error {
	for child := range e.Elements() {
		if !child.Is(nsTranscript, "submit") {
			if err := expandForms(child); err != nil {
				return err
			}
			continue
		}
		form := &wire.Form{Type: wire.FormSubmit, Namespace: child.Attr("form")}
		for pair := range strings.FieldsSeq(child.Text()) {
			name, value, ok := strings.Cut(pair, "=")
			if !ok {
				return fmt.Errorf("want name=value in <t:submit/>, not %q", pair)
			}
			field, _ := form.Field(name)
			form.Set(wire.Field{Var: name, Values: append(field.Values, value)})
		}
		*child = *form.Element()
	}
	return nil
}
