package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	formConfig    = wire.NSPubSub + "#node_config"
	formPublish   = wire.NSPubSub + "#publish-options"
	formSubscribe = wire.NSPubSub + "#subscribe_options"
	formApproval  = wire.NSPubSub + "#subscribe_authorization"
)

// ErrBadReply says that a result could not be understood.
var ErrBadReply = errors.New("client: malformed reply")

// Node is a handle on a node, which need not exist. It is immutable and holds
// no resources.
type Node struct {
	client  *Client
	service wire.JID
	name    string
	extra   []*wire.Element
}

// Node returns a handle on a node. The zero service is the own account (PEP).
// The empty name is the service as a whole, for discovery, events and the lists
// of one's own subscriptions and affiliations.
func (c *Client) Node(service wire.JID, name string) *Node {
	return &Node{client: c, service: service, name: name}
}

// Client returns the client that the handle belongs to.
func (n *Node) Client() *Client { return n.client }

// Service returns the address of the node's service.
func (n *Node) Service() wire.JID { return n.client.orAccount(n.service) }

// Name returns the node's name.
func (n *Node) Name() string { return n.name }

// With returns a handle whose requests also carry the given elements: beside the
// verb in <pubsub/>, or inside a discovery <query/>.
func (n *Node) With(extra ...*wire.Element) *Node {
	with := *n
	with.extra = slices.Concat(n.extra, extra)
	return &with
}

// Do sends a request for which there is no method: an IQ of type typ that holds
// the verb and its siblings in <pubsub/>, which is in the owner namespace if the
// verb is. The verb is sent as it is, so it must name the node itself.
func (n *Node) Do(ctx context.Context, typ string, verb *wire.Element, siblings ...*wire.Element) (wire.Stanza, error) {
	space := wire.NSPubSub
	if verb.Space == wire.NSOwner {
		space = wire.NSOwner
	}
	return n.request(ctx, typ, wire.New(space, "pubsub").Add(verb), siblings...)
}

func (n *Node) request(ctx context.Context, typ string, payload *wire.Element, children ...*wire.Element) (wire.Stanza, error) {
	for _, e := range slices.Concat(children, n.extra) {
		payload.Add(e)
	}
	return n.client.Do(ctx, wire.Stanza{Type: typ, To: n.Service(), Payload: []wire.Content{payload}})
}

// set makes a change whose result says nothing.
func (n *Node) set(ctx context.Context, verb *wire.Element, siblings ...*wire.Element) error {
	_, err := n.Do(ctx, wire.TypeSet, verb, siblings...)
	return err
}

// get sends a verb and returns its namesake in the result, or nil.
func (n *Node) get(ctx context.Context, verb *wire.Element) (*wire.Element, error) {
	reply, err := n.Do(ctx, wire.TypeGet, verb)
	return reply.Child(verb.Space, "pubsub").Child(verb.Space, verb.Name), err
}

// getForm is get for a verb whose result holds a form.
func (n *Node) getForm(ctx context.Context, verb *wire.Element) (*wire.Form, error) {
	e, err := n.get(ctx, verb)
	if err != nil {
		return nil, err
	}
	form, err := wire.DecodeForm(e.Child(wire.NSData, "x"))
	if err != nil {
		return nil, badReply(err)
	}
	if form == nil {
		return nil, fmt.Errorf("%w: no form in <%s/>", ErrBadReply, verb.Name)
	}
	return form, nil
}

func (n *Node) verb(space, name string, attrs ...string) *wire.Element {
	return wire.New(space, name, append([]string{"node", n.name}, attrs...)...)
}

// badReply hides a decoder's *wire.Error, which callers would take for a refusal.
func badReply(err error) error {
	return fmt.Errorf("%w: %s", ErrBadReply, err.Error())
}

func submit(namespace string, fields []wire.Field) *wire.Element {
	return (&wire.Form{Type: wire.FormSubmit, Namespace: namespace, Fields: fields}).Element()
}

// optionalForm wraps a form in an element, or is nil without fields.
func optionalForm(name, namespace string, fields []wire.Field) *wire.Element {
	if len(fields) == 0 {
		return nil
	}
	return wire.New(wire.NSPubSub, name).Add(submit(namespace, fields))
}

// Create creates the node, with the given fields in place of the defaults.
func (n *Node) Create(ctx context.Context, config ...wire.Field) error {
	if n.name == "" {
		return errors.New("client: Create needs a node name; CreateInstant lets the service choose one")
	}
	return n.set(ctx, n.verb(wire.NSPubSub, "create"), optionalForm("configure", formConfig, config))
}

// CreateInstant creates a node whose name the service chooses.
func (c *Client) CreateInstant(ctx context.Context, service wire.JID, config ...wire.Field) (*Node, error) {
	reply, err := c.Node(service, "").Do(ctx, wire.TypeSet,
		wire.New(wire.NSPubSub, "create"), optionalForm("configure", formConfig, config))
	if err != nil {
		return nil, err
	}
	name := reply.Child(wire.NSPubSub, "pubsub").Child(wire.NSPubSub, "create").Attr("node")
	if name == "" {
		return nil, fmt.Errorf("%w: the new node is not named", ErrBadReply)
	}
	return c.Node(service, name), nil
}

// Config returns the node's configuration, or for the empty name the service's
// default configuration.
func (n *Node) Config(ctx context.Context) (*wire.Form, error) {
	if n.name == "" {
		return n.getForm(ctx, wire.New(wire.NSOwner, "default"))
	}
	return n.getForm(ctx, n.verb(wire.NSOwner, "configure"))
}

// Configure changes the given fields of the configuration.
func (n *Node) Configure(ctx context.Context, config ...wire.Field) error {
	return n.set(ctx, n.verb(wire.NSOwner, "configure").Add(submit(formConfig, config)))
}

// Purge removes the node's items.
func (n *Node) Purge(ctx context.Context) error {
	return n.set(ctx, n.verb(wire.NSOwner, "purge"))
}

// Delete deletes the node.
func (n *Node) Delete(ctx context.Context) error {
	return n.set(ctx, n.verb(wire.NSOwner, "delete"))
}

// DeleteWithRedirect deletes the node and tells its subscribers the URI of its successor.
func (n *Node) DeleteWithRedirect(ctx context.Context, uri string) error {
	return n.set(ctx, n.verb(wire.NSOwner, "delete").Add(wire.New(wire.NSOwner, "redirect", "uri", uri)))
}
