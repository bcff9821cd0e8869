package queue

import (
	"encoding/xml"
	"fmt"
	"math"
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func (e extension) handlers() []pubsub.Handler {
	claim := func(space, child string, handle func(*pubsub.Tx, pubsub.Request) (*wire.Element, error)) pubsub.Handler {
		return pubsub.Handler{Payload: xml.Name{Space: wire.NSPubSub, Local: "pubsub"}, Child: xml.Name{Space: space, Local: child}, Handle: handle}
	}
	handlers := []pubsub.Handler{claim(wire.NSPubSubX, "stats", handleStats), claim(wire.NSPubSubX, "parked", handleParked)}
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

// members is [Members] over a transaction, which keeps the store's errors itself.
type members struct{ tx *pubsub.Tx }

func (m members) Owner(jid wire.JID) (bool, error) { return owns(m.tx, jid), nil }

func (m members) Subscribed(jid wire.JID) (bool, error) {
	sub, ok := m.tx.Subscription(jid)
	if !ok {
		sub, ok = m.tx.Subscription(jid.Bare())
	}
	return ok && !sub.Pending, nil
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
	from, l := req.Stanza.From, openLedger(tx).sync()
	jobs := make([]job, len(r.IDs))
	for i, id := range r.IDs {
		if jobs[i], err = l.judge(r, id, from); err != nil {
			return nil, err
		}
	}
	if r.Verb == Retract || r.Verb == Cancel {
		if err := l.save(); err != nil {
			return nil, err
		}
		return nil, retract(tx, req, r.IDs)
	}

	var result *wire.Element
	for _, j := range jobs {
		switch {
		case r.Verb == Extend:
			l.move(j, l.policy().Extend(j.Lock, tx.Now()))
			result = wire.New(wire.NSPubSub, "pubsub").Add(attemptElement(j.Attempt, l.policy().lockTimeout()))
		case j.State == Locked:
			l.move(j, l.policy().Release(j.Lock, tx.Now()))
		case j.revision != 0:
			l.move(j, j.Revive())
		}
	}
	return result, l.settle(e.choose)
}

// outlivedQueue says whether a retract on a node that is no queue is a worker's: it
// quotes an attempt, or is a get for a node that has gone.
func outlivedQueue(tx *pubsub.Tx, req pubsub.Request) bool {
	return req.Payload.Child(wire.NSPubSubX, "attempt") != nil || (req.Stanza.Type == wire.TypeGet && !tx.Exists())
}

// judge returns a job if the request may be applied to it.
func (l *ledger) judge(r Request, id string, from wire.JID) (job, error) {
	tx := l.tx
	j, recorded := l.job(id)
	if !recorded {
		if _, exists := tx.Item(id); !exists {
			// Whoever may not know of the node gets the answer for a job that is there.
			if tx.Authorize(from, pubsub.ActionDiscover) != nil {
				return j, Lock{}.Judge(r.Verb, from, r.Attempt, members{tx})
			}
			return j, wire.NewError(wire.Cancel, wire.ItemNotFound, fmt.Sprintf("there is no item %.64q", id))
		}
	}
	if err := j.Judge(r.Verb, from, r.Attempt, members{tx}); err != nil {
		return j, err
	}
	if r.Verb == Extend && tx.Authorize(from, pubsub.ActionSubscribe) != nil {
		return j, wire.NewError(wire.Auth, wire.Forbidden, "you have lost access to the queue, so your locks run out")
	}
	return j, l.err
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
	return tx.Change(c)
}

// ownersLedger opens a queue for a request that only its owner may make.
func ownersLedger(tx *pubsub.Tx, req pubsub.Request) (*ledger, error) {
	if err := needQueue(tx, req); err != nil {
		return nil, err
	}
	if !owns(tx, req.Stanza.From) {
		return nil, errNotOwner()
	}
	l := openLedger(tx).sync()
	return l, l.save()
}

func handleStats(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
	l, err := ownersLedger(tx, req)
	if err != nil {
		return nil, err
	}
	s := Stats{Waiting: l.waiting(), Delayed: l.jobs[Delayed], Locked: l.jobs[Locked], Parked: l.jobs[Parked], Workers: l.workers}
	for s.Waiting > 0 && l.err == nil {
		if it, _, found := l.oldest(); found {
			s.Oldest = max(tx.Now().Sub(it.Published), 0)
			break
		}
	}
	return wire.New(wire.NSPubSub, "pubsub").Add(s.element(tx.Key().Node)), l.save()
}

// handleParked lists the parked jobs, oldest first. A job's revision is its cursor.
func handleParked(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
	l, err := ownersLedger(tx, req)
	if err != nil {
		return nil, err
	}
	q, limit, err := parkedQuery(req.Payload.Child(wire.NSRSM, "set"))
	if err != nil {
		return nil, err
	}
	var entries []wire.Content
	var cursors []string
	room := tx.Room()
	for j := range l.indexed(q) {
		if len(entries) == limit || room < 0 {
			break
		}
		if it, ok := tx.Item(j.id); ok && tx.Visible(req.Stanza.From, it) {
			el := wire.New(wire.NSPubSubX, "item", "id", j.id, "publisher", it.Publisher.String(),
				"attempts", strconv.Itoa(j.Attempt), "worker", j.Holder().String()).Add(it.Payload)
			entries, cursors = append(entries, el), append(cursors, strconv.FormatUint(j.revision, 10))
			room -= el.Size()
		}
	}
	if l.err != nil {
		return nil, l.err
	}
	return tx.Fit(len(entries), func(n int) *wire.Element {
		page := wire.Page{Count: &l.jobs[Parked]}
		if n > 0 {
			page.First, page.Last = cursors[0], cursors[n-1]
		}
		list := wire.New(wire.NSPubSubX, "parked", "node", tx.Key().Node).Add(entries[:n]...)
		return wire.New(wire.NSPubSub, "pubsub").Add(list, page.Element())
	})
}

func parkedQuery(set *wire.Element) (q pubsub.RecordQuery, limit int, _ error) {
	q, limit = pubsub.Prefix(indexParked), math.MaxInt
	page, err := wire.DecodePageRequest(set)
	if err != nil || page == nil {
		return q, limit, err
	}
	if page.Before != nil || page.Index != nil {
		return q, 0, wire.NewError(wire.Cancel, wire.FeatureNotImplemented, "this list is paged with <after/> only")
	}
	if page.Max != nil {
		limit = *page.Max
	}
	if page.After != "" {
		revision, err := strconv.ParseUint(page.After, 10, 64)
		if err != nil {
			return q, 0, wire.NewError(wire.Cancel, wire.ItemNotFound, fmt.Sprintf("%.64q is no cursor of this list", page.After))
		}
		q.From += ordered(revision) + "\x00"
	}
	return q, limit, nil
}
