package pubsub

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/internal/restrict"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// No part of a request that could restrict access is passed over. What the service reads of a
// request is declared here, and the rest is refused if it could.

// shape is what the service reads of an IQ set with one verb.
type shape struct {
	child  string // the verb's children, in its namespace; "x" for a form
	beside string // the verb's sibling that holds a form
}

func shapeOf(verb *wire.Element) shape {
	switch verb.Name {
	case "create":
		return shape{beside: "configure"}
	case "publish", "retract":
		return shape{child: "item", beside: "publish-options"}
	case "subscribe":
		return shape{beside: "options"}
	case "configure", "options":
		return shape{child: "x"}
	case "delete":
		return shape{child: "redirect"}
	case "affiliations", "subscriptions":
		return shape{child: strings.TrimSuffix(verb.Name, "s")}
	}
	return shape{}
}

func errMisplaced(el, parent *wire.Element) error {
	return errBadRequest("", "<%.64s/> in %.128q has no place in <%.64s/>, and may be meant to restrict access", el.Name, el.Space, parent.Name)
}

// checkShape refuses an IQ set of which the verb's handler would pass over too much.
func (r *registry) checkShape(payload, verb *wire.Element) error {
	if verb == payload {
		return nil // a command, whose form is checked as it is read
	}
	want := shapeOf(verb)
	err := cmp.Or(checkAttrs(payload), checkAttrs(verb))
	for el := range payload.Elements() {
		switch {
		case err != nil || el == verb:
		case el.Is(verb.Space, want.beside):
			err, want.beside = checkBeside(el), "" // only the first is read
		case r.handlers[claim{nameOf(payload), nameOf(el)}].Handle == nil && restrict.Element(el):
			err = errMisplaced(el, payload)
		}
	}
	if err != nil || want.child == "x" {
		return err
	}
	members := verb.Name == "affiliations" || verb.Name == "subscriptions"
	for el := range verb.Elements() {
		switch read := el.Is(verb.Space, want.child); {
		case err != nil:
		case read && members:
			err = checkMember(el, verb)
		case read:
			err = checkAttrs(el)
		case restrict.Element(el) || (members && el.Attr("jid") != ""):
			err = errMisplaced(el, verb)
		}
	}
	return err
}

// checkAttrs refuses attributes such as access, by which XEP-0060 once chose an access model.
func checkAttrs(el *wire.Element) error {
	for _, a := range el.Attrs {
		named := a.Name == "node" || a.Name == "id" || a.Name == "jid" || a.Name == "subid" || a.Name == "publisher"
		if !named && restrict.Attr(a) {
			return errBadRequest("", "<%.64s/> has no attribute %.64s; access is set in a form", el.Name, a.Name)
		}
	}
	return nil
}

// checkBeside checks the element that holds the form of a verb which, unlike a change of
// configuration, goes ahead if its form is cancelled.
func checkBeside(el *wire.Element) error {
	x := el.Child(wire.NSData, "x")
	for field := range x.All(wire.NSData, "field") {
		if x.Attr("type") == string(wire.FormCancel) && field.Attr("var") != "FORM_TYPE" {
			return errBadRequest("", "the form in <%s/> has fields, but is cancelled", el.Name)
		}
	}
	return checkAttrs(el)
}

// checkMember checks an entry in a list of members, which changes nothing if it lacks the
// attribute of its own name.
func checkMember(el, list *wire.Element) error {
	for _, a := range el.Attrs {
		switch {
		case a.Space == "" && (a.Name == el.Name || a.Name == "jid" || a.Name == "subid"):
		case a.Name == "node" && (a.Value == "" || a.Value == list.Attr("node")):
		case a.Name == "node" || restrict.Attr(a) || (el.Attr(el.Name) == "" && a.Name != "lang"):
			return errBadRequest("", "the attribute %.64s has no place on this <%s/>", a.Name, el.Name)
		}
	}
	if strings.TrimSpace(el.Text()) != "" {
		return errBadRequest("", "<%s/> has its value in the attribute of that name", el.Name)
	}
	for child := range el.Elements() {
		if restrict.Element(child) {
			return errMisplaced(child, el)
		}
	}
	return nil
}

// checkForm refuses a parent that holds more than its first form, and a form that holds
// more than its named fields' values.
func checkForm(parent *wire.Element) error {
	x := parent.Child(wire.NSData, "x")
	for el := range parent.Elements() {
		if el.Is(wire.NSData, "x") && x != nil {
			if err := checkFields(el); err != nil {
				return err
			}
			x = nil
		} else if parent.Name != "message" && restrict.Element(el) {
			return errMisplaced(el, parent)
		}
	}
	return nil
}

func checkFields(x *wire.Element) error {
	if err := checkAttrs(x); err != nil {
		return err
	}
	for el := range x.Elements() {
		if err := checkNested(el); err != nil {
			return err
		}
		switch {
		case el.Is(wire.NSData, "title") || el.Is(wire.NSData, "instructions"):
		case !el.Is(wire.NSData, "field"):
			if restrict.Element(el) {
				return errMisplaced(el, x)
			}
		case el.Attr("type") == string(wire.FieldFixed) && el.Attr("var") == "":
		case el.Attr("var") == "" && restrict.Element(el):
			return errBadRequest("", "a field of the form has no var")
		case el.Child(wire.NSData, "value") == nil && holdsStrayValue(el):
			return errBadRequest("", "the field %.64q must have its value in <value/>", el.Attr("var"))
		}
	}
	return nil
}

// checkNested refuses a field inside another part of a form, as a late closing tag leaves it.
func checkNested(part *wire.Element) error {
	for el := range part.Elements() {
		if el.Name == "field" && restrict.Element(el) {
			return errMisplaced(el, part)
		}
		if err := checkNested(el); err != nil {
			return err
		}
	}
	return nil
}

// holdsStrayValue says whether a field that would be read as empty was not meant to be.
func holdsStrayValue(field *wire.Element) bool {
	for el := range field.Elements() {
		if !el.Is(wire.NSData, "desc") && strings.TrimSpace(el.Text()) != "" {
			return true
		}
	}
	return strings.TrimSpace(field.Text()) != "" || field.Attr("value") != ""
}

// checkUnknown decides whether a field that is not in the form may be ignored, as XEP-0004
// demands. One of ours may not: that would quietly drop a guarantee.
func (s schema) checkUnknown(name string, values []string) error {
	if registered, err := checkUnoffered(name, values); registered {
		return err
	}
	if strings.Contains(strings.ToLower(name), "pubsubx") {
		return fmt.Errorf("the field %.64q belongs to no extension of this service", name)
	}
	gist := restrict.Gist(name)
	for _, f := range s {
		if restrict.Gist(f.Var) == gist && !f.describes {
			return fmt.Errorf("the field %.64q is spelt %s", name, f.Var)
		}
	}
	if strings.Join(values, "") != "" && (restrict.Name(name) || slices.ContainsFunc(values, restrict.Value)) {
		return fmt.Errorf("the field %.64q is unknown here, and may be meant to restrict access", name)
	}
	return nil
}
