package main

// This file stands for the pubsub that a host has already. It knows nothing of
// compare-and-publish but its calls to the three functions of compare.go.

import (
	"cmp"
	"crypto/rand"
	"errors"
	"slices"
	"sync"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// host is a tiny XEP-0060 service: open nodes, which only their creators write.
type host struct {
	send func(wire.Stanza) // must not block

	mu     sync.Mutex
	topics map[string]*topic
	serial uint64 // counts writes, and never goes back
}

type topic struct {
	name        string
	owner       wire.JID
	keep        int
	posts       []post // oldest first
	subscribers []wire.JID
}

type post struct {
	id     string
	body   *wire.Element
	serial uint64
}

// request is an IQ, and the events that follow its result.
type request struct {
	wire.Stanza
	verb   *wire.Element
	events []wire.Stanza
}

func newHost(send func(wire.Stanza)) *host { return &host{send: send, topics: map[string]*topic{}} }

// handle answers a request. The one lock makes a comparison and its write atomic.
func (h *host) handle(iq wire.Stanza) {
	if !iq.IsRequest() {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	r := &request{Stanza: iq}
	result, err := h.serve(r)
	if err != nil {
		refusal, _ := errors.AsType[*wire.Error](err)
		h.send(iq.Refuse(cmp.Or(refusal, wire.NewError(wire.Cancel, wire.InternalServerError, ""))))
		return
	}
	h.send(iq.Result(result))
	for _, event := range r.events {
		h.send(event)
	}
}

func (h *host) serve(r *request) (*wire.Element, error) {
	if r.First().Is(wire.NSDiscoInfo, "query") {
		return describe(), nil
	}
	for r.verb = range r.First().Elements() {
		break
	}
	if r.verb.Attr("node") == "" || (r.verb.Space != wire.NSPubSub && r.verb.Space != wire.NSOwner) {
		return nil, wire.NewError(wire.Cancel, wire.ServiceUnavailable, "this is no request for a node")
	}
	t := h.topics[r.verb.Attr("node")]
	switch {
	case r.verb.Name == "create":
		return nil, h.create(r)
	case t == nil:
		return nil, wire.NewError(wire.Cancel, wire.ItemNotFound, "there is no such node")
	case r.verb.Name == "items":
		return t.fetch(r), nil
	case r.verb.Name == "subscribe":
		return t.subscribe(r)
	case r.From.Bare() != t.owner:
		return nil, wire.NewError(wire.Auth, wire.Forbidden, "only the owner writes")
	case r.verb.Name == "publish":
		return h.publish(t, r)
	case r.verb.Name == "retract":
		return nil, t.retract(r)
	case r.verb.Name == "purge":
		t.posts = nil
		r.notify(t.subscribers, wire.New(wire.NSEvent, "purge", "node", t.name), nil)
	case r.verb.Name == "delete":
		delete(h.topics, t.name)
		r.notify(t.subscribers, wire.New(wire.NSEvent, "delete", "node", t.name), nil)
	default:
		return nil, wire.NewError(wire.Cancel, wire.FeatureNotImplemented, "")
	}
	return nil, nil
}

func describe() *wire.Element {
	info := wire.New(wire.NSDiscoInfo, "query").Add(wire.New(wire.NSDiscoInfo, "identity", "category", "pubsub", "type", "service"))
	features := capFeatures()
	for _, name := range []string{
		"create-nodes", "create-and-configure", "delete-nodes", "purge-nodes",
		"publish", "item-ids", "retract-items", "retrieve-items", "subscribe", "last-published",
	} {
		features = append(features, wire.NSPubSub+"#"+name)
	}
	for _, feature := range features {
		info.Add(wire.New(wire.NSDiscoInfo, "feature", "var", feature))
	}
	return info
}

func (h *host) create(r *request) error {
	t := &topic{name: r.verb.Attr("node"), owner: r.From.Bare(), keep: 100}
	if h.topics[t.name] != nil {
		return wire.NewError(wire.Cancel, wire.Conflict, "the node exists")
	}
	config, err := r.form("configure")
	if err != nil {
		return err
	}
	for _, field := range config.Fields {
		n, err := field.Int()
		if field.Var != "pubsub#max_items" || err != nil || n < 1 {
			return wire.NewError(wire.Modify, wire.NotAcceptable, "only a positive pubsub#max_items can be set")
		}
		t.keep = int(n)
	}
	h.topics[t.name] = t
	return nil
}

func (h *host) publish(t *topic, r *request) (*wire.Element, error) {
	item, err := r.item()
	if err != nil {
		return nil, err
	}
	p := post{id: cmp.Or(item.Attr("id"), rand.Text())}
	for p.body = range item.Elements() {
		break
	}
	if err := t.compare(r, p.id); err != nil {
		return nil, err
	}
	h.serial++
	p.serial = h.serial
	t.remove(p.id)
	t.posts = append(t.posts, p)
	t.posts = t.posts[max(len(t.posts)-t.keep, 0):]

	r.notify(t.subscribers, t.items(p.element(wire.NSEvent)), valuesOf(p))
	published := wire.New(wire.NSPubSub, "publish", "node", t.name).Add(wire.New(wire.NSPubSub, "item", "id", p.id))
	return wire.New(wire.NSPubSub, "pubsub").Add(published, valuesOf(p)), nil
}

func (t *topic) retract(r *request) error {
	item, err := r.item()
	if err != nil {
		return err
	}
	id := item.Attr("id")
	if err := t.compare(r, id); err != nil {
		return err
	}
	if !t.remove(id) {
		return wire.NewError(wire.Cancel, wire.ItemNotFound, "there is no such item")
	}
	r.notify(t.subscribers, t.items(wire.New(wire.NSEvent, "retract", "id", id)), nil)
	return nil
}

func (t *topic) fetch(r *request) *wire.Element {
	posts := t.posts
	if asked := slices.Collect(r.verb.Elements()); len(asked) > 0 {
		posts = slices.DeleteFunc(slices.Clone(posts), func(p post) bool {
			return !slices.ContainsFunc(asked, func(item *wire.Element) bool { return item.Attr("id") == p.id })
		})
	}
	if n, err := wire.TextField("", r.verb.Attr("max_items")).Int(); err == nil && n > 0 && n < int64(len(posts)) {
		posts = posts[len(posts)-int(n):]
	}
	items := wire.New(wire.NSPubSub, "items", "node", t.name)
	for _, p := range posts {
		items.Add(p.element(wire.NSPubSub))
	}
	return wire.New(wire.NSPubSub, "pubsub").Add(items.Add(valuesOf(posts...)))
}

func (t *topic) subscribe(r *request) (*wire.Element, error) {
	jid, err := wire.ParseJID(r.verb.Attr("jid"))
	if err != nil || jid.Bare() != r.From.Bare() {
		return nil, wire.NewError(wire.Modify, wire.BadRequest, "the jid must be your own")
	}
	if !slices.Contains(t.subscribers, jid) {
		t.subscribers = append(t.subscribers, jid)
	}
	if len(t.posts) > 0 {
		last := t.posts[len(t.posts)-1]
		r.notify([]wire.JID{jid}, t.items(last.element(wire.NSEvent)), valuesOf(last))
	}
	subscription := wire.New(wire.NSPubSub, "subscription", "node", t.name, "jid", jid.String(), "subscription", "subscribed")
	return wire.New(wire.NSPubSub, "pubsub").Add(subscription), nil
}

func (t *topic) items(change *wire.Element) *wire.Element {
	return wire.New(wire.NSEvent, "items", "node", t.name).Add(change)
}

// notify queues an event, with an optional element beside it in the message.
func (r *request) notify(recipients []wire.JID, event, beside *wire.Element) {
	payload := wire.New(wire.NSClient, "message").Add(wire.New(wire.NSEvent, "event").Add(event), beside).Children
	for _, to := range recipients {
		r.events = append(r.events, wire.Stanza{Kind: wire.Message, Type: wire.TypeHeadline, From: r.To, To: to, Payload: payload})
	}
}

func (t *topic) remove(id string) (found bool) {
	n := len(t.posts)
	t.posts = slices.DeleteFunc(t.posts, func(p post) bool { return p.id == id })
	return len(t.posts) < n
}

func (p post) element(space string) *wire.Element {
	return wire.New(space, "item", "id", p.id).Add(p.body)
}

// item returns the one item that a request names.
func (r *request) item() (*wire.Element, error) {
	items := slices.Collect(r.verb.All(wire.NSPubSub, "item"))
	if len(items) != 1 {
		return nil, wire.NewError(wire.Modify, wire.BadRequest, "name one item")
	}
	return items[0], nil
}

// form returns the form in a sibling of the verb; an empty one if there is none.
func (r *request) form(sibling string) (*wire.Form, error) {
	form, err := wire.DecodeForm(r.First().Child(wire.NSPubSub, sibling).Child(wire.NSData, "x"))
	return cmp.Or(form, &wire.Form{}), err
}
