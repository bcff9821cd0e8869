package pubsub

import (
	"cmp"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// subscriberJID reads the jid attribute of a subscriber's request.
func (tx *Tx) subscriberJID(verb *wire.Element) (wire.JID, error) {
	if verb.Attr("jid") == "" {
		return wire.JID{}, errBadRequest("jid-required", "the request names no subscriber")
	}
	jid, err := tx.svc.addresses.ParseJID(verb.Attr("jid"))
	if err != nil {
		return wire.JID{}, errBadRequest("invalid-jid", "%.64q is not a JID", verb.Attr("jid"))
	}
	return jid, nil
}

// checkNamed refuses a subscriber's request that names no node. The empty name is that of the
// root collection (XEP-0060 6.3.4.1), a node that this service does not have.
func checkNamed(tx *Tx, verb *wire.Element) error {
	if tx.key.Node != "" {
		return nil
	}
	if _, empty := verb.Lookup("node"); empty {
		return errNoNode()
	}
	return errNodeRequired()
}

func handleSubscribe(tx *Tx, req Request) (*wire.Element, error) {
	from := req.Stanza.From
	jid, err := tx.subscriberJID(req.Element)
	if err != nil || jid.Bare() != from.Bare() {
		return nil, errBadRequest("invalid-jid", "the jid to subscribe must be one of your own")
	}
	if err := cmp.Or(checkNamed(tx, req.Element), tx.Authorize(from, ActionSubscribe)); err != nil {
		return nil, err
	}
	old, again := tx.Subscription(jid)
	switch {
	case req.Element.Attr("subid") != "":
		return nil, errMultiSubscribe()
	case old.Pending:
		return nil, refuse(wire.Auth, wire.NotAuthorized, "pending-subscription", "your subscription awaits approval")
	}
	c := &Change{Kind: Subscribe, Actor: from, Subscription: Subscription{JID: jid}}
	options := req.Payload.Child(wire.NSPubSub, "options")
	if c.Subscription.Options, err = tx.subscribeOptions(options, jid); err != nil {
		return nil, err
	}
	if err := tx.Submit(c); err != nil {
		return nil, err
	}
	if again {
		tx.welcome(c.Subscription)
	}
	result := envelope(wire.NSPubSub, subscriptionElement(wire.NSPubSub, tx.key.Node, c.Subscription))
	if options != nil {
		granted := wire.New(wire.NSPubSub, "options").Add(tx.optionsForm(wire.FormResult, c.Subscription.Options))
		if tx.svc.stock() {
			granted.Set("jid", jid.String()) // XEP-0060's example has none, but aioxmpp refuses the result without it
		}
		result.Add(granted)
	}
	return result, nil
}

// subscribeOptions reads the options beside <subscribe/>. XEP-0060 forbids their node
// and jid attributes and XEP-0254 shows them, so they may only repeat the request's.
func (tx *Tx) subscribeOptions(options *wire.Element, jid wire.JID) (Values, error) {
	named, _ := tx.svc.addresses.ParseJID(options.Attr("jid")) // zero if malformed
	if n, j := options.Attr("node"), options.Attr("jid"); (n != "" && n != tx.key.Node) || (j != "" && named != jid) {
		return nil, errBadRequest("", "<options/> cannot name another node or jid than <subscribe/>")
	}
	return submitted(options, formSubscription)
}

func subscriptionElement(space, node string, sub Subscription) *wire.Element {
	return wire.New(space, "subscription", "node", node, "jid", sub.JID.String(), "subscription", sub.state())
}

func (tx *Tx) optionsForm(t wire.FormType, v Values) *wire.Element {
	return tx.svc.subscriptionFields.form(t, formSubscription, v).Element()
}

// ownSubscription returns the subscription that a request names, which must be the
// sender's. Whether it may still read the node does not matter.
func ownSubscription(tx *Tx, req Request, missing wire.ErrorType) (Subscription, error) {
	if err := checkNamed(tx, req.Element); err != nil {
		return Subscription{}, err
	}
	jid, err := tx.subscriberJID(req.Element)
	switch from := req.Stanza.From; {
	case err != nil:
		return Subscription{}, err
	case !tx.exists:
		return Subscription{}, errNoNode()
	case jid.Bare() != from.Bare() && !tx.admin(from):
		return Subscription{}, errForbidden("that subscription is not yours")
	}
	sub, ok := tx.Subscription(jid)
	if !ok {
		return sub, errNotSubscribed(missing)
	}
	return sub, nil
}

func handleUnsubscribe(tx *Tx, req Request) (*wire.Element, error) {
	sub, err := ownSubscription(tx, req, wire.Cancel)
	if err != nil {
		return nil, err
	}
	c := &Change{Kind: Unsubscribe, Actor: req.Stanza.From, Subscription: sub}
	err = tx.Submit(c)
	return envelope(wire.NSPubSub, subscriptionElement(wire.NSPubSub, tx.key.Node, c.Subscription)), err
}

func handleGetOptions(tx *Tx, req Request) (*wire.Element, error) {
	sub, err := ownSubscription(tx, req, wire.Modify)
	if err != nil {
		return nil, err
	}
	options := wire.New(wire.NSPubSub, "options", "node", tx.key.Node, "jid", sub.JID.String())
	return envelope(wire.NSPubSub, options.Add(tx.optionsForm(wire.FormForm, sub.Options))), nil
}

func handleSetOptions(tx *Tx, req Request) (*wire.Element, error) {
	sub, err := ownSubscription(tx, req, wire.Modify)
	if err != nil {
		return nil, err
	}
	if req.Element.Child(wire.NSData, "x") == nil {
		return nil, errBadRequest("invalid-options", "<options/> needs a form")
	}
	if sub.Options, err = submitted(req.Element, formSubscription); err != nil || sub.Options == nil {
		return nil, err
	}
	return nil, tx.Submit(&Change{Kind: Subscribe, Actor: req.Stanza.From, Subscription: sub, Amends: true})
}

func handleDefaultOptions(tx *Tx, req Request) (*wire.Element, error) {
	if tx.key.Node != "" {
		if err := tx.Authorize(req.Stanza.From, ActionDiscover); err != nil {
			return nil, err
		}
	}
	return envelope(wire.NSPubSub, wire.New(wire.NSPubSub, "default", "node", tx.key.Node).Add(tx.optionsForm(wire.FormResult, nil))), nil
}

func handleOwnSubscriptions(tx *Tx, req Request) (*wire.Element, error) {
	return tx.root().space(record.Subscribed).list(req, tx.indexRange(req.Stanza.From), func(_, value string) *wire.Element {
		m := record.DecodeMembership(value)
		return wire.New(wire.NSPubSub, "subscription", "node", m.Node, "jid", m.JID, "subscription", m.State)
	})
}

func handleOwnAffiliations(tx *Tx, req Request) (*wire.Element, error) {
	return tx.root().space(record.Affiliated).list(req, tx.indexRange(req.Stanza.From), func(_, value string) *wire.Element {
		m := record.DecodeMembership(value)
		return wire.New(wire.NSPubSub, "affiliation", "node", m.Node, "affiliation", m.State)
	})
}
