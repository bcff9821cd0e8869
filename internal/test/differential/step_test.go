package differential

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The users. The keeper creates the nodes, which on Prosody takes an administrator, and reads
// them after each write.
const (
	keeper = "keeper@" + domain + "/home"
	alice  = mark + "alice@" + domain + "/home"
	bob    = mark + "bob@" + domain + "/home"
	phone  = mark + "bob@" + domain + "/phone"
	carol  = mark + "carol@" + domain + "/home"
)

const (
	news = mark + "news"
	logs = mark + "logs"
)

var nodes = []string{news, logs}

func bare(jid string) string {
	account, _, _ := strings.Cut(jid, "/")
	return account
}

// step is a stanza from a user to the service.
type step struct {
	from    string
	kind    string // an IQ's type, or message
	payload *wire.Element
	turns   bool   // it asks for a first page, and then for all that follow
	flaw    string // how it was malformed, if it was
}

const message = "message"

func get(from string, payload *wire.Element) step {
	return step{from: from, kind: wire.TypeGet, payload: payload}
}

func set(from string, payload *wire.Element) step {
	return step{from: from, kind: wire.TypeSet, payload: payload}
}

// writes returns the nodes that the step could change.
func (s step) writes() []string {
	if s.kind == wire.TypeGet {
		return nil
	}
	text := s.payload.String()
	return slices.DeleteFunc(slices.Clone(nodes), func(node string) bool { return !strings.Contains(text, node) })
}

// verb names the request, as in "set owner purge".
func (s step) verb() string {
	for el := range s.payload.Elements() {
		switch s.payload.Space {
		case wire.NSOwner:
			return s.kind + " owner " + el.Name
		case wire.NSPubSub:
			return s.kind + " " + el.Name
		}
	}
	return s.kind + " " + shorten.Replace(s.payload.Space)
}

var shorten = strings.NewReplacer("http://jabber.org/protocol/", "", "@"+domain, "", mark, "")

var plainField = regexp.MustCompile(`<field var='([^']+)'(?: type='hidden')?><value>([^<]*)</value></field>`)

func (s step) String() string {
	text := fmt.Sprintf("%s %s %s", s.from, s.kind, plainField.ReplaceAllString(s.payload.String(), " $1=$2"))
	if s.turns {
		text += " (and the pages after it)"
	}
	if s.flaw != "" {
		text += " (" + s.flaw + ")"
	}
	return shorten.Replace(text)
}

func user(children ...wire.Content) *wire.Element {
	return wire.New(wire.NSPubSub, "pubsub").Add(children...)
}

func owner(children ...wire.Content) *wire.Element {
	return wire.New(wire.NSOwner, "pubsub").Add(children...)
}

func verb(space, name, node string, attrs ...string) *wire.Element {
	return wire.New(space, name, append([]string{"node", node}, attrs...)...)
}

// form is a submitted form of one of XEP-0060's types. Its fields are given as name=value.
func form(kind string, fields ...string) *wire.Element {
	x := wire.New(wire.NSData, "x", "type", "submit")
	for _, f := range append([]string{"FORM_TYPE=" + wire.NSPubSub + "#" + kind}, fields...) {
		name, value, _ := strings.Cut(f, "=")
		field := wire.New(wire.NSData, "field", "var", name).Add(wire.New(wire.NSData, "value").Add(wire.Text(value)))
		if name == "FORM_TYPE" {
			field.Set("type", "hidden")
		}
		x.Add(field)
	}
	return x
}

func item(id, text string) *wire.Element {
	return wire.New(wire.NSPubSub, "item", "id", id).Add(wire.New("urn:example:note", "note").Add(wire.Text(text)))
}

func rsm(name, text string) *wire.Element { return wire.New(wire.NSRSM, name).Add(wire.Text(text)) }

func create(node string, fields ...string) step {
	return set(keeper, user(verb(wire.NSPubSub, "create", node), wire.New(wire.NSPubSub, "configure").Add(form("node_config", fields...))))
}

func configure(from, node string, fields ...string) step {
	return set(from, owner(verb(wire.NSOwner, "configure", node).Add(form("node_config", fields...))))
}

// edit changes a node's subscriptions or affiliations, given as pairs of a JID and a value.
func edit(from, node, what string, pairs ...string) step {
	list := verb(wire.NSOwner, what+"s", node)
	for pair := range slices.Chunk(pairs, 2) {
		list.Add(wire.New(wire.NSOwner, what, "jid", pair[0], what, pair[1]))
	}
	return set(from, owner(list))
}

func subscribe(from, node, jid string) step {
	return set(from, user(verb(wire.NSPubSub, "subscribe", node, "jid", jid)))
}

func publish(from, node string, items ...wire.Content) step {
	return set(from, user(verb(wire.NSPubSub, "publish", node).Add(items...)))
}

// beside adds a form to a request, in an element next to its verb.
func beside(st step, name string, x *wire.Element) step {
	st.payload.Add(wire.New(wire.NSPubSub, name).Add(x))
	return st
}
