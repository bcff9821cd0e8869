package client

import (
	"context"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// EventKind says what an [Event] reports.
type EventKind string

// The kinds of event, and the field of [Event] that each fills.
const (
	EventPublish       EventKind = "publish"       // Items; none on a transient node without payloads
	EventRetract       EventKind = "retract"       // Retracted
	EventPurge         EventKind = "purge"         // nothing
	EventDelete        EventKind = "delete"        // Redirect, if there is one
	EventConfiguration EventKind = "configuration" // Config, if the node delivers payloads
	EventSubscription  EventKind = "subscription"  // Subscription
	EventApproval      EventKind = "approval"      // Subscription, which waits for [Node.Approve]
	EventOther         EventKind = "other"         // nothing: an extension's event, to be read from Stanza
)

// Event is a notification from a service.
type Event struct {
	Kind EventKind
	// Service is the sender; zero is the own account.
	Service wire.JID
	Node    string

	Items []Item
	// Retracted holds the ids of removed items. A publish may have some too.
	Retracted []string
	// Redirect is the URI of a deleted node's successor.
	Redirect     string
	Config       *wire.Form
	Subscription Subscription

	// Delay is when a delayed event, such as the last item sent on subscribing,
	// really happened; otherwise zero.
	Delay time.Time
	// Stanza is the message.
	Stanza wire.Stanza
}

// DecodeEvent reads a notification; ok is false if s is none. Anyone can send
// one, so check [Event.Service].
func DecodeEvent(s wire.Stanza) (event Event, ok bool) {
	if s.Kind != wire.Message || s.Type == wire.TypeError {
		return Event{}, false
	}
	event = Event{Kind: EventOther, Service: s.From, Stanza: s}
	if e := eventBody(s); e != nil {
		event.decode(e)
	} else if !event.decodeApproval(s.Child(wire.NSData, "x")) {
		return Event{}, false
	}
	if delay := s.Child(wire.NSDelay, "delay"); delay != nil {
		event.Delay, _ = time.Parse(time.RFC3339, delay.Attr("stamp")) // zero if malformed
	}
	return event, true
}

// eventBody returns the child of <event/> that says what happened, or nil.
func eventBody(s wire.Stanza) (body *wire.Element) {
	for e := range s.Child(wire.NSEvent, "event").Elements() {
		if e.Space == wire.NSEvent {
			return e
		}
		if body == nil {
			body = e
		}
	}
	return body
}

func (event *Event) decode(e *wire.Element) {
	event.Node = e.Attr("node")
	switch {
	case e.Is(wire.NSEvent, "items"):
		event.decodeItems(e)
	case e.Is(wire.NSEvent, "purge"):
		event.Kind = EventPurge
	case e.Is(wire.NSEvent, "delete"):
		event.Kind = EventDelete
		event.Redirect = e.Child(wire.NSEvent, "redirect").Attr("uri")
	case e.Is(wire.NSEvent, "configuration"):
		event.Kind = EventConfiguration
		event.Config, _ = wire.DecodeForm(e.Child(wire.NSData, "x")) // the change is news even if its form is malformed
	case e.Is(wire.NSEvent, "subscription"):
		event.Kind = EventSubscription
		event.Subscription = decodeSubscription(e, "")
	}
}

func (event *Event) decodeItems(e *wire.Element) {
	foreign := false
	for child := range e.Elements() {
		switch {
		case child.Is(wire.NSEvent, "item"):
			event.Items = append(event.Items, DecodeItem(child))
		case child.Is(wire.NSEvent, "retract"):
			event.Retracted = append(event.Retracted, child.Attr("id"))
		default:
			foreign = true
		}
	}
	switch {
	case len(event.Items) == 0 && len(event.Retracted) > 0:
		event.Kind = EventRetract
	case len(event.Items) > 0 || !foreign:
		event.Kind = EventPublish
	}
}

func (event *Event) decodeApproval(x *wire.Element) bool {
	form, err := wire.DecodeForm(x)
	if err != nil || form == nil || form.Namespace != formApproval || form.Type != wire.FormForm {
		return false
	}
	node, _ := form.Field("pubsub#node")
	subID, _ := form.Field("pubsub#subid")
	subscriber, _ := form.Field("pubsub#subscriber_jid")
	jid, err := wire.AsRouted.ParseJID(strings.TrimSpace(subscriber.Value()))
	event.Kind, event.Node = EventApproval, node.Value()
	event.Subscription = Subscription{Node: event.Node, JID: jid, State: Pending, SubID: subID.Value()}
	return err == nil
}

// Events is a queue of one node's notifications.
type Events struct {
	listener *Listener
}

// Events collects the node's notifications, or for the empty name those of all
// nodes, from now until [Events.Close]. Only the node's service is heard. It
// does not subscribe. Up to [DefaultBuffer] events are held; for another bound
// use [Client.Listen] with [DecodeEvent].
func (n *Node) Events() *Events {
	return &Events{n.client.Listen(Filter{From: n.service, Match: func(s wire.Stanza) bool {
		if body := eventBody(s); body != nil && n.name != "" && body.Attr("node") != n.name {
			return false // spares decoding another node's items
		}
		event, ok := DecodeEvent(s)
		return ok && (n.name == "" || event.Node == n.name)
	}})}
}

// Next waits for the next event. Its errors are those of [Listener.Next]: after
// [ErrReconnected] and [ErrOverflow], events may be missing and more will follow.
func (e *Events) Next(ctx context.Context) (Event, error) {
	s, err := e.listener.Next(ctx)
	if err != nil {
		return Event{}, err
	}
	event, _ := DecodeEvent(s)
	return event, nil
}

// Close stops collecting events.
func (e *Events) Close() { e.listener.Close() }
