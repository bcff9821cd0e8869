package seq

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// NewMirror returns an empty mirror of a node's items, by their ids.
func NewMirror(node *client.Node) *Mirror[client.Item] { return newMirror(itemSource{node}) }

// NewDiscoMirror returns an empty mirror of disco#items: of a service's nodes by
// their names if the node's own name is empty, or else of the node's items by their
// ids. An entry that points to another entity goes by "xmpp:JID", with "?;node=NODE"
// if it has one.
//
// Unless the mirror is passive, each request subscribes as XEP-0230 describes. The
// subscription lasts until the client goes offline.
func NewDiscoMirror(node *client.Node) *Mirror[client.Entry] {
	return newMirror(discoSource{node: node})
}

// NewRosterMirror returns an empty mirror of the account's roster, by JID.
func NewRosterMirror(c *client.Client) *Mirror[RosterItem] { return newMirror(rosterSource{client: c}) }

func nodeName(kind string, n *client.Node) string {
	return fmt.Sprintf("%s of %s at %s for %s", kind, n.Name(), n.Service(), n.Client().Self().Bare())
}

// announce sends presence to a service, which then learns when the client has gone.
// An account gets none: that would show the client's presence to a person.
func announce(ctx context.Context, n *client.Node) error {
	if n.Service().Local() != "" {
		return nil
	}
	return n.Client().Send(ctx, wire.Stanza{Kind: wire.Presence, To: n.Service()})
}

// eventOf returns the child of a message's <event/>, or nil.
func eventOf(st wire.Stanza) *wire.Element {
	for el := range st.Child(wire.NSEvent, "event").Elements() {
		if el.Space == wire.NSEvent && st.Type != wire.TypeError {
			return el
		}
	}
	return nil
}

// numOf returns the number beside an event, or zero.
func numOf(st wire.Stanza) uint64 {
	p, _ := parsePosition(st.Child(NS, "seq").Attr("num"))
	return p.Num
}

type itemSource struct{ node *client.Node }

func (s itemSource) name() string { return nodeName("items", s.node) }

func (s itemSource) reader() wire.JID { return s.node.Client().Self() }

func (s itemSource) listen() *client.Listener {
	return s.node.Client().Listen(client.Filter{From: s.node.Service(), Match: func(st wire.Stanza) bool {
		event := eventOf(st)
		if event.Is(wire.NSEvent, "subscription") && event.Attr("subscription") != string(client.Unsubscribed) {
			return false
		}
		return event != nil && event.Attr("node") == s.node.Name()
	}})
}

func (s itemSource) ask(ctx context.Context, from Position, _ bool) (wire.Stanza, error) {
	return s.node.Do(ctx, wire.TypeGet, wire.New(wire.NSPubSub, "items", "node", s.node.Name()), from.Element())
}

func (itemSource) answer(result *wire.Element) (Answer[client.Item], error) {
	return DecodeItemsResult(result)
}

// step reads an event. Each item in it took one number, the last of them the event's.
func (s itemSource) step(st wire.Stanza) step[client.Item] {
	event, _ := client.DecodeEvent(st)
	next := step[client.Item]{num: numOf(st)}
	switch {
	case event.Kind == client.EventDelete, event.Kind == client.EventSubscription && s.node.Client().IsSelf(event.Subscription.JID):
		next.unsubscribed = true
	case event.Kind == client.EventRetract:
		for _, id := range event.Retracted {
			next.changes = append(next.changes, removedItem(id))
		}
	case len(event.Retracted) == 0 && !slices.ContainsFunc(event.Items, func(it client.Item) bool { return it.Payload == nil }):
		for _, it := range event.Items {
			next.changes = append(next.changes, writtenItem(it))
		}
	}
	if n := uint64(len(next.changes)); n > 0 && n < next.num {
		next.since = next.num - n
	}
	more := st.Child(wire.NSPubSubX, "more")
	if next.more = more != nil; next.more && event.Kind == client.EventPublish {
		// Zero if absent, and the mirror then asks.
		next.evict, _ = strconv.Atoi(more.Attr("evict"))
		next.keep, _ = strconv.Atoi(more.Attr("keep"))
	}
	return next
}

// subscribe asks for a subscription that ends with the session, or else for any.
func (s itemSource) subscribe(ctx context.Context) error {
	if err := announce(ctx, s.node); err != nil {
		return err
	}
	_, err := s.node.Subscribe(ctx, wire.TextField("pubsub#expire", "presence"))
	if errors.Is(err, wire.BadRequest) || errors.Is(err, wire.NotAcceptable) || errors.Is(err, wire.FeatureNotImplemented) {
		_, err = s.node.Subscribe(ctx)
	}
	return err
}

func (s itemSource) unsubscribe(ctx context.Context) {
	_ = s.node.Unsubscribe(ctx) // at worst, events come that nobody hears
}

func (itemSource) encode(c Change[client.Item]) *wire.Element { return itemElement(c) }

func (itemSource) decode(el *wire.Element) (Change[client.Item], error) {
	return writtenItem(client.DecodeItem(el)), nil
}

// selfSubscribing is a source whose requests themselves ask for pushes.
type selfSubscribing struct{}

func (selfSubscribing) subscribe(context.Context) error { return nil }
func (selfSubscribing) unsubscribe(context.Context)     {}

type discoSource struct {
	selfSubscribing
	node *client.Node
}

func (s discoSource) name() string { return nodeName("disco#items", s.node) }

func (s discoSource) reader() wire.JID { return s.node.Client().Self() }

func (s discoSource) listen() *client.Listener {
	return s.node.Client().Listen(client.Filter{From: s.node.Service(), Match: func(st wire.Stanza) bool {
		since := st.Child(wire.NSPubSubX, "since")
		return eventOf(st).Attr("node") == wire.NSDiscoItems && (since == nil || since.Attr("node") == s.node.Name())
	}})
}

func (s discoSource) ask(ctx context.Context, from Position, passive bool) (wire.Stanza, error) {
	query := wire.New(wire.NSDiscoItems, "query", "node", s.node.Name()).Add(from.Element())
	if !passive {
		if err := announce(ctx, s.node); err != nil {
			return wire.Stanza{}, err
		}
		query.Add(wire.New(wire.NSPubSub, "subscribe", "node", wire.NSDiscoItems))
	}
	return s.node.Client().Do(ctx, wire.Stanza{Type: wire.TypeGet, To: s.node.Service(), Payload: []wire.Content{query}})
}

func (s discoSource) answer(result *wire.Element) (Answer[client.Entry], error) {
	return DecodeDiscoResult(s.node.Service(), result)
}

func (s discoSource) step(st wire.Stanza) step[client.Entry] {
	_, p, err := DecodeDiscoPush(st)
	if err != nil {
		return step[client.Entry]{num: numOf(st)}
	}
	p.ID = entryID(s.node.Service(), p.Value)
	return p.step()
}

func (discoSource) encode(c Change[client.Entry]) *wire.Element { return entryElement(c) }

func (s discoSource) decode(el *wire.Element) (Change[client.Entry], error) {
	return decodeEntry(s.node.Service(), el)
}

type rosterSource struct {
	selfSubscribing
	client *client.Client
}

func (s rosterSource) name() string { return "roster of " + s.client.Self().Bare().String() }

func (s rosterSource) reader() wire.JID { return s.client.Self() }

func (s rosterSource) listen() *client.Listener {
	return s.client.Listen(client.Filter{Pushes: NSRoster, Match: func(st wire.Stanza) bool { return st.Kind == wire.IQ }})
}

func (s rosterSource) ask(ctx context.Context, from Position, _ bool) (wire.Stanza, error) {
	return s.client.Do(ctx, wire.Stanza{Type: wire.TypeGet, Payload: []wire.Content{wire.New(NSRoster, "query").Add(from.Element())}})
}

func (rosterSource) answer(result *wire.Element) (Answer[RosterItem], error) {
	return DecodeRosterResult(result)
}

func (rosterSource) step(st wire.Stanza) step[RosterItem] {
	p, err := DecodeRosterPush(st.First())
	if err != nil {
		return step[RosterItem]{}
	}
	return p.step()
}

func (rosterSource) encode(c Change[RosterItem]) *wire.Element { return rosterElement(c) }

func (rosterSource) decode(el *wire.Element) (Change[RosterItem], error) { return decodeRosterItem(el) }

func (p Push[T]) step() step[T] {
	if p.Since >= p.Num {
		p.Since = 0
	}
	return step[T]{since: p.Since, num: p.Num, changes: []Change[T]{p.Change}}
}
