package fairness

import (
	"fmt"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// large is about the largest payload that the default limits allow.
const large = 250_000

const ping = "<ping xmlns='urn:xmpp:ping'/>"

func verb(format string, args ...any) string {
	return "<pubsub xmlns='" + wire.NSPubSub + "'>" + fmt.Sprintf(format, args...) + "</pubsub>"
}

func ownerVerb(format string, args ...any) string {
	return "<pubsub xmlns='" + wire.NSOwner + "'>" + fmt.Sprintf(format, args...) + "</pubsub>"
}

func discoItems(node, children string) string {
	if node != "" {
		node = " node='" + node + "'"
	}
	return "<query xmlns='" + wire.NSDiscoItems + "'" + node + ">" + children + "</query>"
}

func page(children string) string { return "<set xmlns='" + wire.NSRSM + "'>" + children + "</set>" }

// form takes fields as name=value. A name is XEP-0060's, or ours after x:.
func form(kind string, fields []string) string {
	out := "<x xmlns='jabber:x:data' type='submit'><field var='FORM_TYPE'><value>" + wire.NSPubSub + "#" + kind + "</value></field>"
	for _, f := range fields {
		name, value, _ := strings.Cut(f, "=")
		if ours, ok := strings.CutPrefix(name, "x:"); ok {
			name = "{" + wire.NSPubSubX + "}" + ours
		} else {
			name = "pubsub#" + name
		}
		out += "<field var='" + name + "'><value>" + value + "</value></field>"
	}
	return out + "</x>"
}

func publishOptions(fields []string) string {
	if fields == nil {
		return ""
	}
	return "<publish-options>" + form("publish-options", fields) + "</publish-options>"
}

func item(i, size int) string {
	return fmt.Sprintf("<item id='%d'><p xmlns='urn:example'>%s</p></item>", i, strings.Repeat("x", size))
}

func itemID(i int) string { return fmt.Sprintf("<item id='%d'/>", i) }

func (s *Script) create(node string, fields ...string) {
	fields = append(fields, "max_items=max", "send_last_published_item=never")
	s.set(owner, verb("<create node='%s'/><configure>%s</configure>", node, form("node_config", fields)))
}

func (s *Script) configure(node string, fields ...string) {
	s.set(owner, ownerVerb("<configure node='%s'>%s</configure>", node, form("node_config", fields)))
}

func (s *Script) publish(node, items string, options ...string) {
	s.set(owner, verb("<publish node='%s'>%s</publish>%s", node, items, publishOptions(options)))
}

// fill publishes n small items, whose ids count from 0.
func (s *Script) fill(node string, n int, options ...string) {
	inBatches(n, func(i int) string { return item(i, 10) }, func(items string) { s.publish(node, items, options...) })
}

// fillLarge is fill for large items.
func (s *Script) fillLarge(node string, n int) {
	for i := range n {
		s.publish(node, item(i, large))
	}
}

// subscribe has the owner subscribe n JIDs.
func (s *Script) subscribe(node string, n int, who func(i int) string) {
	entry := func(i int) string { return "<subscription jid='" + s.jid(who(i)) + "' subscription='subscribed'/>" }
	inBatches(n, entry, func(entries string) {
		s.set(owner, ownerVerb("<subscriptions node='%s'>%s</subscriptions>", node, entries))
	})
}

// affiliate gives the first n users an affiliation.
func (s *Script) affiliate(node string, n int, affiliation string) {
	entry := func(i int) string {
		return "<affiliation jid='" + s.bare(user(i)) + "' affiliation='" + affiliation + "'/>"
	}
	inBatches(n, entry, func(entries string) {
		s.set(owner, ownerVerb("<affiliations node='%s'>%s</affiliations>", node, entries))
	})
}

// hide creates n nodes that only the owner sees.
func (s *Script) hide(n int) {
	for i := range n {
		s.create(fmt.Sprint("hidden", i), "access_model=whitelist")
	}
}
