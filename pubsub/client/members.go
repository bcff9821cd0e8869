package client

import (
	"cmp"
	"context"
	"crypto/rand"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// SubscriptionState is the state of a subscription.
type SubscriptionState string

// The states of XEP-0060 §4.2.
const (
	Unsubscribed SubscriptionState = "none"
	Pending      SubscriptionState = "pending"
	Unconfigured SubscriptionState = "unconfigured"
	Subscribed   SubscriptionState = "subscribed"
)

// Subscription is an entity's subscription to a node.
type Subscription struct {
	Node  string
	JID   wire.JID
	State SubscriptionState
	// SubID is set by services that tell an entity's subscriptions apart.
	SubID string
}

func decodeSubscription(e *wire.Element, node string) Subscription {
	return Subscription{
		Node:  cmp.Or(e.Attr("node"), node),
		JID:   jidAttr(e, "jid"),
		State: SubscriptionState(e.Attr("subscription")),
		SubID: e.Attr("subid"),
	}
}

// SubscribeResult is the result of subscribing.
type SubscribeResult struct {
	Subscription
	// Stanza is the reply.
	Stanza wire.Stanza
}

// Subscribe subscribes this connection's full JID, with the given subscription
// options. Call [Node.Events] first, or the first events may be missed.
func (n *Node) Subscribe(ctx context.Context, options ...wire.Field) (SubscribeResult, error) {
	return n.SubscribeAs(ctx, n.client.Self(), options...)
}

// SubscribeAs is [Node.Subscribe] for another address of the account, such as
// its bare JID.
func (n *Node) SubscribeAs(ctx context.Context, jid wire.JID, options ...wire.Field) (SubscribeResult, error) {
	reply, err := n.Do(ctx, wire.TypeSet, n.verb(wire.NSPubSub, "subscribe", "jid", jid.String()),
		optionalForm("options", formSubscribe, options))
	if err != nil {
		return SubscribeResult{Stanza: reply}, err
	}
	sub := decodeSubscription(reply.Child(wire.NSPubSub, "pubsub").Child(wire.NSPubSub, "subscription"), n.name)
	sub.JID, sub.State = cmp.Or(sub.JID, jid), cmp.Or(sub.State, Subscribed)
	return SubscribeResult{Subscription: sub, Stanza: reply}, nil
}

// Unsubscribe undoes [Node.Subscribe].
func (n *Node) Unsubscribe(ctx context.Context) error {
	return n.UnsubscribeAs(ctx, n.client.Self())
}

// UnsubscribeAs undoes [Node.SubscribeAs].
func (n *Node) UnsubscribeAs(ctx context.Context, jid wire.JID) error {
	return n.set(ctx, n.verb(wire.NSPubSub, "unsubscribe", "jid", jid.String()))
}

// Options returns the options of the subscription that jid holds.
func (n *Node) Options(ctx context.Context, jid wire.JID) (*wire.Form, error) {
	return n.getForm(ctx, n.verb(wire.NSPubSub, "options", "jid", jid.String()))
}

// SetOptions changes options of the subscription that jid holds.
func (n *Node) SetOptions(ctx context.Context, jid wire.JID, options ...wire.Field) error {
	return n.set(ctx, n.verb(wire.NSPubSub, "options", "jid", jid.String()).Add(submit(formSubscribe, options)))
}

// OwnSubscriptions lists the account's subscriptions to the node, or for the
// empty name to all nodes.
func (n *Node) OwnSubscriptions(ctx context.Context) ([]Subscription, error) {
	return list(ctx, n, wire.NSPubSub, "subscription", decodeSubscription)
}

// Subscriptions lists everyone's subscriptions. It is for owners.
func (n *Node) Subscriptions(ctx context.Context) ([]Subscription, error) {
	return list(ctx, n, wire.NSOwner, "subscription", decodeSubscription)
}

// SetSubscription sets the state of an entity's subscription. It is for owners.
func (n *Node) SetSubscription(ctx context.Context, jid wire.JID, state SubscriptionState) error {
	return n.set(ctx, n.verb(wire.NSOwner, "subscriptions").Add(
		wire.New(wire.NSOwner, "subscription", "jid", jid.String(), "subscription", string(state))))
}

// Approve allows or denies the pending subscription of an [EventApproval]. The
// protocol uses a message for this, so the service confirms nothing.
func (n *Node) Approve(ctx context.Context, pending Subscription, allow bool) error {
	fields := []wire.Field{
		wire.TextField("pubsub#node", cmp.Or(pending.Node, n.name)),
		{Var: "pubsub#subscriber_jid", Values: []string{pending.JID.String()}},
		wire.BoolField("pubsub#allow", allow),
	}
	if pending.SubID != "" {
		fields = append(fields, wire.TextField("pubsub#subid", pending.SubID))
	}
	return n.client.Send(ctx, wire.Stanza{
		Kind: wire.Message, ID: rand.Text(), To: n.Service(),
		Payload: []wire.Content{submit(formApproval, fields)},
	})
}

// Affiliation is an account's standing with a node.
type Affiliation string

// The affiliations of XEP-0060 §4.1.
const (
	Owner       Affiliation = "owner"
	Publisher   Affiliation = "publisher"
	PublishOnly Affiliation = "publish-only"
	Member      Affiliation = "member"
	None        Affiliation = "none"
	Outcast     Affiliation = "outcast"
)

// Membership says which [Affiliation] an account has with a node.
type Membership struct {
	Node        string
	JID         wire.JID
	Affiliation Affiliation
}

func (n *Node) decodeMembership(e *wire.Element, node string) Membership {
	return Membership{
		Node:        cmp.Or(e.Attr("node"), node),
		JID:         n.client.orAccount(jidAttr(e, "jid")),
		Affiliation: Affiliation(e.Attr("affiliation")),
	}
}

// OwnAffiliations lists the account's affiliation with the node, or for the
// empty name with all nodes.
func (n *Node) OwnAffiliations(ctx context.Context) ([]Membership, error) {
	return list(ctx, n, wire.NSPubSub, "affiliation", n.decodeMembership)
}

// Affiliations lists everyone's affiliations. It is for owners.
func (n *Node) Affiliations(ctx context.Context) ([]Membership, error) {
	return list(ctx, n, wire.NSOwner, "affiliation", n.decodeMembership)
}

// SetAffiliation sets an account's affiliation. It is for owners.
func (n *Node) SetAffiliation(ctx context.Context, jid wire.JID, a Affiliation) error {
	return n.set(ctx, n.verb(wire.NSOwner, "affiliations").Add(
		wire.New(wire.NSOwner, "affiliation", "jid", jid.String(), "affiliation", string(a))))
}

// list fetches the entries called name. XEP-0060 pages only items, so it sends a
// result set only to continue a list that the service has cut short.
func list[T any](ctx context.Context, n *Node, space, name string, decode func(*wire.Element, string) T) ([]T, error) {
	fetch := func(r *wire.PageRequest) (entries []T, page *wire.Page, err error) {
		if r.After == "" {
			r = nil
		}
		reply, err := n.Do(ctx, wire.TypeGet, n.verb(space, name+"s"), pageElement(r))
		if err != nil {
			return nil, nil, err
		}
		payload := reply.Child(space, "pubsub")
		if page, err = wire.DecodePage(payload.Child(wire.NSRSM, "set")); err != nil {
			return nil, nil, badReply(err)
		}
		for e := range payload.Child(space, name+"s").All(space, name) {
			entries = append(entries, decode(e, n.name))
		}
		return entries, page, nil
	}
	var all []T
	for entry, err := range allPages(fetch) {
		if err != nil {
			return nil, err
		}
		all = append(all, entry)
	}
	return all, nil
}
