package pubsub

import (
	"cmp"
	"errors"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func handleGetSubscriptions(tx *Tx, req Request) (*wire.Element, error) {
	if err := tx.Authorize(req.Stanza.From, ActionManage); err != nil {
		return nil, err
	}
	return tx.space(record.Subscriptions).list(req, RecordQuery{}, func(key, value string) *wire.Element {
		if sub := tx.decodeSubscription(key, value); !sub.Pending {
			return subscriptionElement(wire.NSOwner, "", sub)
		}
		return nil
	})
}

func handleGetAffiliations(tx *Tx, req Request) (*wire.Element, error) {
	if err := tx.Authorize(req.Stanza.From, ActionManage); err != nil {
		return nil, err
	}
	return tx.space(record.Affiliations).list(req, RecordQuery{}, func(key, value string) *wire.Element {
		return wire.New(wire.NSOwner, "affiliation", "jid", key, "affiliation", string(tx.decodeAffiliation(key, value)))
	})
}

// edit is one entry of an owner's request to modify members.
type edit struct {
	jid          wire.JID
	wanted, held string
}

// decodeEdits reads the entries called name, which is also their attribute.
// Identify gives the JID that an entry stands for, and its present value. An entry without the
// attribute asks for nothing, and is left out.
func decodeEdits(tx *Tx, req Request, name string, identify func(wire.JID) (wire.JID, string)) ([]edit, error) {
	if err := tx.Authorize(req.Stanza.From, ActionManage); err != nil {
		return nil, err
	}
	var edits []edit
	seen := map[wire.JID]bool{}
	for el := range req.Element.All(wire.NSOwner, name) {
		if len(seen) == tx.svc.limits.ItemsPerRequest {
			return nil, errLimit("the number of members per request", len(seen))
		}
		jid, err := tx.subscriberJID(el)
		if err != nil {
			return nil, err
		}
		wanted, given := el.Lookup(name)
		e := edit{wanted: wanted}
		switch e.jid, e.held = identify(jid); {
		case seen[e.jid] && el.Attr("subid") != "":
			return nil, errMultiSubscribe()
		case seen[e.jid]:
			return nil, errBadRequest("", "%.64q is given twice", e.jid)
		}
		seen[e.jid] = true
		if given {
			edits = append(edits, e)
		}
	}
	return edits, nil
}

// applyEdits makes all the edits or none. XEP-0060 counts every entry that an error
// leaves out as done, so the error lists them all, as they stand.
func applyEdits(tx *Tx, req Request, name string, edits []edit, apply func(edit) error) error {
	for _, e := range edits {
		err := apply(e)
		if err == nil {
			continue
		}
		cause, ok := errors.AsType[*wire.Error](err)
		if !ok {
			return err
		}
		unchanged := wire.New(wire.NSOwner, req.Element.Name, "node", tx.key.Node)
		for _, e := range edits {
			unchanged.Add(wire.New(wire.NSOwner, name, "jid", e.jid.String(), name, e.held))
		}
		refusal := errNotAcceptable("nothing was changed, because of %.64q: %s", e.jid, cmp.Or(cause.Text, string(cause.Condition)))
		if echo := envelope(wire.NSOwner, unchanged); echo.RelayedSize() < tx.Room()-addressRoom {
			refusal.Echo = echo
		}
		return refusal
	}
	return nil
}

func handleSetSubscriptions(tx *Tx, req Request) (*wire.Element, error) {
	edits, err := decodeEdits(tx, req, "subscription", func(jid wire.JID) (wire.JID, string) {
		sub, _ := tx.Subscription(jid)
		return jid, sub.state()
	})
	if err != nil {
		return nil, err
	}
	return nil, applyEdits(tx, req, "subscription", edits, func(e edit) error { return editSubscription(tx, req.Stanza.From, e) })
}

func editSubscription(tx *Tx, owner wire.JID, e edit) error {
	submit := func(kind ChangeKind, sub Subscription) error {
		return tx.Submit(&Change{Kind: kind, Actor: owner, Subscription: sub, Amends: kind == Subscribe})
	}
	if e.wanted == "unconfigured" {
		e.wanted = stateSubscribed // every option has a default
	}
	switch {
	case e.wanted == e.held && (e.held != stateNone || !tx.svc.stock()):
		return nil
	case e.wanted == stateNone:
		return submit(Unsubscribe, Subscription{JID: e.jid})
	case e.wanted == stateSubscribed:
		return submit(Subscribe, Subscription{JID: e.jid})
	case e.wanted != statePending:
		return errNotAcceptable("%.64q is not the state of a subscription", e.wanted)
	}
	// It ends first, so that extensions take back whatever they gave the subscriber.
	old, subscribed := tx.Subscription(e.jid)
	if subscribed {
		if err := submit(Unsubscribe, old); err != nil {
			return err
		}
	}
	return submit(Subscribe, Subscription{JID: e.jid, Pending: true, Options: old.Options})
}

func handleSetAffiliations(tx *Tx, req Request) (*wire.Element, error) {
	edits, err := decodeEdits(tx, req, "affiliation", func(jid wire.JID) (wire.JID, string) {
		return jid.Bare(), string(tx.Affiliation(jid))
	})
	if err != nil {
		return nil, err
	}
	// New owners come first and the sender last, so that one request can hand a node over.
	rank := func(e edit) int {
		switch {
		case e.wanted == string(Owner):
			return 0
		case e.jid == req.Stanza.From.Bare():
			return 2
		}
		return 1
	}
	slices.SortStableFunc(edits, func(a, b edit) int { return rank(a) - rank(b) })
	return nil, applyEdits(tx, req, "affiliation", edits, func(e edit) error {
		if e.wanted == e.held {
			return nil
		}
		return tx.Submit(&Change{Kind: Affiliate, Actor: req.Stanza.From, Entity: e.jid, Affiliation: Affiliation(e.wanted)})
	})
}
