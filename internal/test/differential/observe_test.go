package differential

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The outcomes of a step. A message has no reply, and Prosody gives none when its handler fails.
const (
	accepted = "result"
	refused  = "error"
	failed   = "failure"
	silence  = "silence"
)

// isOffer says whether a detail is one of those of which a service may have more than the peers.
func isOffer(name string) bool {
	return strings.HasPrefix(name, "field[") || strings.HasPrefix(name, "feature[")
}

// observe turns a reply, and the messages that came with it, into facts.
func observe(reply *wire.Stanza, messages []wire.Stanza) *fact {
	f := &fact{value: silence}
	switch {
	case reply == nil:
	case reply.Type == wire.TypeError && reply.Err().Condition == wire.InternalServerError:
		f.value = failed // which is no verdict on the request
	case reply.Type == wire.TypeError:
		f.value = refused
		err := reply.Err()
		condition := f.add("condition", string(err.Condition))
		condition.add("type", string(err.Type))
		for _, el := range err.App {
			if el.Space == wire.NSErrors {
				condition.add("cause", strings.TrimSpace(el.Name+" "+el.Attr("feature")))
			}
		}
	default:
		f.value = accepted
		for el := range reply.Elements() {
			describe(f, "", el)
		}
	}
	for _, m := range messages {
		message := f.add(subject(m)+" to "+m.To.String(), present)
		message.add("type", cmp.Or(m.Type, "normal"))
		for el := range m.Elements() {
			describe(message, "", el)
		}
	}
	return f
}

// subject names a message by what it tells of, so that each kind is compared by itself.
func subject(m wire.Stanza) string {
	for body := range m.Child(wire.NSEvent, "event").Elements() {
		if body.Child(wire.NSEvent, "retract") != nil {
			return "retract event"
		}
		return body.Name + " event"
	}
	return "message"
}

// describe adds an element to the facts of its parent, whose namespace is given.
func describe(parent *fact, space string, el *wire.Element) {
	if el.Space == wire.NSPubSubX || foreign(el.Attr("node")) && el.Name != "create" && isEntry(el) {
		return
	}
	if el.Is(wire.NSData, "field") {
		parent.add("field["+el.Attr("var")+"]", present).add("value", fieldValue(el))
		return
	}
	name := el.Name
	if key := entryKey(el); key != "" {
		name += "[" + key + "]"
	}
	f := parent.add(name, present)
	if el.Space != space {
		f.add("xmlns", el.Space)
	}
	for _, a := range el.Attrs {
		switch {
		case a.Space != "":
		case a.Name == "id", a.Name == "name" && el.Space == wire.NSDiscoItems && el.Attr("node") == "":
			f.add(a.Name, itemID(a.Value))
		case a.Name == "node" && foreign(a.Value), a.Name == "stamp", a.Name == "subid", a.Name == "sessionid":
			f.add(a.Name, generated)
		default:
			f.add(a.Name, a.Value)
		}
	}
	if el.Name == "item" {
		f.add("payload", payload(el))
		return
	}
	if el.Name == "items" {
		// As one fact: a service that ignores a limit shares some items with any other by chance.
		var ids []string
		for child := range el.Elements() {
			ids = append(ids, entryKey(child))
		}
		f = f.add("ids", strings.Join(slices.Sorted(slices.Values(ids)), " "))
		f.add("order", strings.Join(ids, " "))
	}
	for child := range el.Elements() {
		describe(f, el.Space, child)
	}
}

func isEntry(el *wire.Element) bool {
	return el.Name == "item" || el.Name == "subscription" || el.Name == "affiliation"
}

// entryKey tells an entry of a list from its siblings.
func entryKey(el *wire.Element) string {
	switch {
	case el.Name == "feature":
		return el.Attr("var")
	case el.Is(wire.NSDiscoItems, "item"):
		return cmp.Or(el.Attr("node"), itemID(el.Attr("name")))
	case el.Name == "item", el.Name == "retract":
		return itemID(el.Attr("id"))
	case isEntry(el):
		return cmp.Or(el.Attr("jid"), el.Attr("node"))
	}
	return ""
}

const generated = "*"

// itemID hides the ids that a service made up, which are all longer than those of a history.
func itemID(id string) string {
	if len(id) > 8 {
		return generated
	}
	return id
}

// foreign says whether a node is another history's, or was named by the service.
func foreign(node string) bool {
	return node != "" && !strings.HasPrefix(node, mark) && !strings.HasPrefix(node, "http:")
}

func payload(item *wire.Element) string {
	var parts []string
	for el := range item.Elements() {
		parts = append(parts, el.Space+" "+el.Name+" "+el.Text())
	}
	return strings.Join(parts, ", ")
}

func fieldValue(field *wire.Element) string {
	var values []string
	for value := range field.All(wire.NSData, "value") {
		text := value.Text()
		if on, err := wire.ParseBool(text); err == nil && field.Attr("type") == string(wire.FieldBoolean) {
			text = map[bool]string{false: "0", true: "1"}[on]
		}
		values = append(values, text)
	}
	slices.Sort(values)
	return strings.Join(values, " ")
}

// probes are the requests by which the keeper reads all of a node.
func probes(node string) []step {
	return []step{
		get(keeper, owner(verb(wire.NSOwner, "configure", node))),
		get(keeper, owner(verb(wire.NSOwner, "affiliations", node))),
		get(keeper, owner(verb(wire.NSOwner, "subscriptions", node))),
		get(keeper, user(verb(wire.NSPubSub, "items", node))),
	}
}

// What the keeper finds of a node.
const (
	nodeMissing = "missing"
	nodeClosed  = "closed to its creator"
)

// snapshot turns the replies to probes into the facts that must be the same on all three
// services for a history to go on.
func snapshot(replies []*wire.Stanza) *fact {
	if replies[0] == nil || replies[0].Type == wire.TypeError {
		if replies[0] != nil && replies[0].Err().Condition == wire.ItemNotFound {
			return &fact{value: nodeMissing}
		}
		return &fact{value: nodeClosed}
	}
	f := &fact{value: present}
	for _, reply := range replies {
		if reply == nil || reply.Type == wire.TypeError {
			continue
		}
		for list := range reply.First().Elements() {
			for field := range list.Child(wire.NSData, "x").All(wire.NSData, "field") {
				name, value := field.Attr("var"), fieldValue(field)
				if value != "" && slices.ContainsFunc(sharedFields, func(c choice) bool { return c.name == name }) {
					f.add(name, value)
				}
			}
			if list.Name == "items" && f.at("pubsub#persist_items").String() == "0" {
				continue // XEP-0060 6.5.5 leaves it open what a transient node returns
			}
			var entries [][2]string
			for el := range list.Elements() {
				if isEntry(el) {
					entries = append(entries, [2]string{el.Name + "[" + entryKey(el) + "]", cmp.Or(el.Attr(el.Name), payload(el))})
				}
			}
			slices.SortFunc(entries, func(a, b [2]string) int { return slices.Compare(a[:], b[:]) })
			for _, e := range entries {
				f.add(e[0], e[1])
			}
		}
	}
	return f
}
