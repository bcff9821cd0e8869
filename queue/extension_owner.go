package queue

import (
	"fmt"
	"math"
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue/internal/ledger"
)

// ownersLedger opens a queue for a request that only its owner may make.
func (e extension) ownersLedger(tx *pubsub.Tx, req pubsub.Request) (*ledger.Ledger, error) {
	if err := needQueue(tx, req); err != nil {
		return nil, err
	}
	if !owns(tx, req.Stanza.From) {
		return nil, errNotOwner()
	}
	l := ledger.Open(tx, e.rules)
	if err := catchUp(l); err != nil {
		return nil, err
	}
	return l, l.Save()
}

func (e extension) handleStats(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
	l, err := e.ownersLedger(tx, req)
	if err != nil {
		return nil, err
	}
	if !l.FindOldest() {
		return nil, again(l)
	}
	s := statsOf(tx, l)
	return wire.New(wire.NSPubSub, "pubsub").Add(s.element(tx.Key().Node)), l.Save()
}

// handleParked lists the parked jobs, oldest first. A job's revision is its cursor.
func (e extension) handleParked(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
	l, err := e.ownersLedger(tx, req)
	if err != nil {
		return nil, err
	}
	after, limit, err := parkedQuery(req.Payload.Child(wire.NSRSM, "set"))
	if err != nil {
		return nil, err
	}
	var entries []wire.Content
	var cursors []string
	room := tx.Room()
	for j := range l.Parked(after) {
		if len(entries) == limit || room < 0 {
			break
		}
		if it, ok := tx.Item(j.ID); ok && othersShow(tx, req.Stanza.From, it) { // also one that is damaged
			el := wire.New(wire.NSPubSubX, "item", "id", j.ID, "publisher", it.Publisher.String(),
				"attempts", strconv.Itoa(j.Attempt), "worker", lockOf(j.Lock).Holder().String()).Add(it.Payload)
			entries, cursors = append(entries, el), append(cursors, strconv.FormatUint(j.Revision, 10))
			room -= el.RelayedSize()
		}
	}
	if l.Damaged() {
		return nil, again(l)
	}
	return tx.Fit(len(entries), func(n int) *wire.Element {
		page := wire.Page{Count: new(l.Count(ledger.Parked))}
		if n > 0 {
			page.First, page.Last = cursors[0], cursors[n-1]
		}
		list := wire.New(wire.NSPubSubX, "parked", "node", tx.Key().Node).Add(entries[:n]...)
		return wire.New(wire.NSPubSub, "pubsub").Add(list, page.Element())
	})
}

func parkedQuery(set *wire.Element) (after uint64, limit int, _ error) {
	limit = math.MaxInt
	page, err := wire.DecodePageRequest(set)
	if err != nil || page == nil {
		return 0, limit, err
	}
	if page.Before != nil || page.Index != nil {
		return 0, 0, wire.NewError(wire.Cancel, wire.FeatureNotImplemented, "this list is paged with <after/> only")
	}
	if page.Max != nil {
		limit = *page.Max
	}
	if page.After != "" {
		if after, err = strconv.ParseUint(page.After, 10, 64); err != nil {
			return 0, 0, wire.NewError(wire.Cancel, wire.ItemNotFound, fmt.Sprintf("%.64q is no cursor of this list", page.After))
		}
	}
	return after, limit, nil
}
