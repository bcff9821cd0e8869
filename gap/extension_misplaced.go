package gap

import (
	"github.com/pubsubx/pubsubx/internal/restrict"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// checkPlaces refuses a query of publishes with a permission token, or any other restriction,
// where it would be passed over and the publish shown to all.
func checkPlaces(query *wire.Element) error {
	if err := checkAttrs(query, ""); err != nil {
		return err
	}
	for el := range query.Elements() {
		if !el.Is(NS, "publish") {
			if restrict.Element(el) {
				return errMisplaced(el.Name, query)
			}
			continue
		}
		if err := checkAttrs(el, "permtoken"); err != nil {
			return err
		}
		// The other children are payloads, and the publisher's own business.
		for field := range el.Elements() {
			if field.Is(wire.NSPubSub, "publish-options") || field.Is(NS, "permtoken") {
				return errMisplaced(field.Name, el)
			}
			if isWrapper(field) {
				if err := checkAttrs(field, ""); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func checkAttrs(el *wire.Element, read string) error {
	for _, a := range el.Attrs {
		if (a.Space != "" || a.Name != read) && (restrict.Name(a.Name) || a.Name == "token") {
			return errMisplaced(a.Name, el)
		}
	}
	return nil
}

func errMisplaced(name string, parent *wire.Element) error {
	return errBadRequest("%.64q has no place in <%s/>; a publish is restricted by its attribute permtoken", name, parent.Name)
}
