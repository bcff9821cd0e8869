package queue

import (
	"cmp"
	"encoding/xml"
	"fmt"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue/internal/ledger"
)

func (e extension) handlers() []pubsub.Handler {
	claim := func(space, child string, handle func(*pubsub.Tx, pubsub.Request) (*wire.Element, error)) pubsub.Handler {
		return pubsub.Handler{Payload: xml.Name{Space: wire.NSPubSub, Local: "pubsub"}, Child: xml.Name{Space: space, Local: child}, Handle: handle}
	}
	handlers := []pubsub.Handler{claim(wire.NSPubSubX, "stats", e.handleStats), claim(wire.NSPubSubX, "parked", e.handleParked)}
	for _, v := range verbs() {
		handlers = append(handlers, claim(v.space(), string(v), e.handleVerb))
	}
	return handlers
}

// needQueue returns the error for a request that only a queue answers, on a node that
// is missing or is no queue.
func needQueue(tx *pubsub.Tx, req pubsub.Request) error {
	if req.Element.Attr("node") != tx.Key().Node {
		return badRequest("", "<%s/> cannot share a request with another verb", req.Element.Name)
	}
	if isQueue(tx) {
		return nil
	}
	if err := tx.Authorize(req.Stanza.From, pubsub.ActionDiscover); err != nil {
		return err
	}
	return wire.NewError(wire.Cancel, wire.FeatureNotImplemented, "this node is not a queue", wire.New(wire.NSPubSubX, "not-a-queue"))
}

// catchUp has a request spend its turn on the queue's records, if those lag behind the node.
func catchUp(l *ledger.Ledger) error {
	if !l.Sync().Busy() {
		return nil
	}
	l.Work()
	return again(l)
}

// again saves a ledger, and has the request run again in a later turn.
func again(l *ledger.Ledger) error { return cmp.Or(l.Save(), pubsub.ErrAgain) }

// members is [Members] over a transaction, which keeps the store's errors itself.
type members struct{ tx *pubsub.Tx }

func (m members) Owner(jid wire.JID) (bool, error) { return owns(m.tx, jid), nil }

func (m members) Subscribed(jid wire.JID) (bool, error) { return m.subscribed(jid), nil }

func (m members) subscribed(jid wire.JID) bool {
	sub, ok := m.tx.Subscription(jid)
	if !ok {
		sub, ok = m.tx.Subscription(jid.Bare())
	}
	return ok && !sub.Pending
}

// handleVerb answers a [Request], whether it comes as a get or as a set.
func (e extension) handleVerb(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
	if req.Element.Name == string(Retract) && !isQueue(tx) && !outlivedQueue(tx, req) {
		return nil, pubsub.ErrPass
	}
	if err := needQueue(tx, req); err != nil {
		return nil, err
	}
	r, err := DecodeRequest(req.Payload)
	if err != nil {
		return nil, err
	}
	if limit := tx.Limits().ItemsPerRequest; len(r.IDs) > limit {
		return nil, wire.NewError(wire.Modify, wire.PolicyViolation, fmt.Sprintf("the number of items per request is limited to %d", limit))
	}
	l := ledger.Open(tx, e.rules)
	if err := catchUp(l); err != nil {
		return nil, err
	}
	from, jobs := req.Stanza.From, make([]ledger.Job, len(r.IDs))
	for i, id := range r.IDs {
		if jobs[i], err = e.judge(tx, l, r, id, from); l.Damaged() {
			return nil, again(l)
		} else if err != nil {
			return nil, err
		}
	}
	if r.Verb == Retract || r.Verb == Cancel {
		if err := l.Save(); err != nil {
			return nil, err
		}
		return nil, retract(tx, req, r.IDs)
	}

	var result *wire.Element
	for _, j := range jobs {
		switch {
		case r.Verb == Extend:
			l.Move(j, policyOf(tx).Extend(lockOf(j.Lock), tx.Now()).stored())
			result = wire.New(wire.NSPubSub, "pubsub").Add(attemptElement(j.Attempt, policyOf(tx).lockTimeout()))
		case j.State == ledger.Locked:
			l.Move(j, policyOf(tx).Release(lockOf(j.Lock), tx.Now()).stored())
		case j.Revision != 0:
			l.Move(j, lockOf(j.Lock).Revive().stored())
		}
	}
	return result, l.Settle()
}

// outlivedQueue says whether a retract on a node that is no queue is a worker's: it
// quotes an attempt, or is a get for a node that has gone.
func outlivedQueue(tx *pubsub.Tx, req pubsub.Request) bool {
	return req.Payload.Child(wire.NSPubSubX, "attempt") != nil || (req.Stanza.Type == wire.TypeGet && !tx.Exists())
}

// judge returns a job if the request may be applied to it. The XEP's answers say whether a
// job exists and is locked, so they are for those to whom it could be delivered.
func (e extension) judge(tx *pubsub.Tx, l *ledger.Ledger, r Request, id string, from wire.JID) (ledger.Job, error) {
	j, _ := l.Job(id)
	lock, m := lockOf(j.Lock), members{tx}
	holds := lock.HeldBy(from)
	switch {
	case (r.Verb == Revive || r.Verb == Cancel) && !owns(tx, from):
		return j, errNotOwner()
	case holds && !e.hasAccess(tx, lock.Holder()), !holds && !admits(tx, from, m.subscribed(from)):
		return j, errNotDelivered()
	case holds && r.Verb == Retract:
		// Submit reads the item, and asks whether the holder still sees it.
	default:
		it, exists := tx.Item(id)
		if own := !holds && it.Publisher == from.Bare(); !exists || (!own && !othersShow(tx, from, it)) {
			return j, wire.NewError(wire.Cancel, wire.ItemNotFound, fmt.Sprintf("there is no item %.64q", id))
		}
	}
	return j, lock.Judge(r.Verb, from, r.Attempt, m)
}

// retract deletes jobs. The publish-options of other extensions hold as on any node.
func retract(tx *pubsub.Tx, req pubsub.Request, ids []string) error {
	options, err := tx.PublishOptions(req.Payload)
	if err != nil {
		return err
	}
	c := &pubsub.Change{Kind: pubsub.Retract, Actor: req.Stanza.From, Origin: name, Options: options}
	for _, id := range ids {
		c.Items = append(c.Items, pubsub.Item{ID: id})
	}
	return tx.Submit(c)
}
