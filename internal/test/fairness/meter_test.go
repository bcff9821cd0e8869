package fairness

import (
	"context"
	"math"

	"github.com/pubsubx/pubsubx/pubsub"
)

// turn is the service's, in steps.
const turn = 8192

// work is what one transaction has had the store do.
type work struct{ calls, rows, bytes int }

// steps weighs it as the service does.
func (w work) steps() int { return 4*w.calls + w.rows + w.bytes>>10 }

// meter is a real store that reports the work of each transaction after each call. Unlike the
// service's own count, it knows what a deletion of many rows costs.
type meter struct {
	pubsub.Store
	report func(tx *meteredTx, rows, bytes int)
}

func (m meter) Info() pubsub.StoreInfo { return m.Store.(pubsub.Describer).Info() }

func (m meter) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	return m.Store.View(ctx, func(tx pubsub.StoreTx) error { return fn(&meteredTx{StoreTx: tx, meter: m}) })
}

func (m meter) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	return m.Store.Update(ctx, keys, func(tx pubsub.StoreTx) error { return fn(&meteredTx{StoreTx: tx, meter: m, writes: true}) })
}

type meteredTx struct {
	pubsub.StoreTx
	work
	meter          meter
	writes, probed bool
}

func (tx *meteredTx) count(rows, bytes int) {
	tx.calls, tx.rows, tx.bytes = tx.calls+1, tx.rows+rows, tx.bytes+bytes
	tx.meter.report(tx, rows, bytes)
}

func (tx *meteredTx) Node(key pubsub.NodeKey) (pubsub.Node, error) {
	node, err := tx.StoreTx.Node(key)
	tx.count(0, 0)
	return meteredNode{node, tx}, err
}

type meteredNode struct {
	pubsub.Node
	tx *meteredTx
}

func (n meteredNode) Item(id string) (pubsub.Item, bool, error) {
	it, ok, err := n.Node.Item(id)
	n.tx.count(0, len(it.Payload))
	return it, ok, err
}

func (n meteredNode) Items(q pubsub.ItemQuery) ([]pubsub.Item, error) {
	items, err := n.Node.Items(q)
	size := 0
	for i := 0; i < len(items) && !q.NoPayload; i++ {
		size += len(items[i].Payload)
	}
	n.tx.count(len(items), size)
	return items, err
}

func (n meteredNode) PutItem(it pubsub.Item) error {
	n.tx.count(0, len(it.Payload))
	return n.Node.PutItem(it)
}

func (n meteredNode) DeleteItem(id string) error {
	n.tx.count(0, 0)
	return n.Node.DeleteItem(id)
}

func (n meteredNode) Record(space, key string) (string, bool, error) {
	value, ok, err := n.Node.Record(space, key)
	n.tx.count(0, len(value))
	return value, ok, err
}

func (n meteredNode) Records(space string, q pubsub.RecordQuery) ([]pubsub.Record, error) {
	records, err := n.Node.Records(space, q)
	size := 0
	for _, r := range records {
		size += len(r.Value)
	}
	n.tx.count(len(records), size)
	return records, err
}

func (n meteredNode) PutRecord(space string, r pubsub.Record) error {
	n.tx.count(0, len(r.Value))
	return n.Node.PutRecord(space, r)
}

// The errors of the reads below are left to the call that they precede.

func (n meteredNode) items() int {
	items, _ := n.Node.Items(pubsub.ItemQuery{Limit: math.MaxInt32, NoPayload: true})
	return len(items)
}

func (n meteredNode) records(space, from, to string) int {
	records, _ := n.Node.Records(space, pubsub.RecordQuery{From: from, To: to, Limit: math.MaxInt32})
	return len(records)
}

func (n meteredNode) DeleteRecords(space, from, to string) error {
	rows := 0
	if to != from+"\x00" {
		rows = n.records(space, from, to)
	}
	n.tx.count(rows, 0)
	return n.Node.DeleteRecords(space, from, to)
}

func (n meteredNode) ClearItems() error {
	n.tx.count(n.items(), 0)
	return n.Node.ClearItems()
}

func (n meteredNode) Drop() error {
	rows := n.items()
	spaces, _ := n.Spaces()
	for _, space := range spaces {
		rows += n.records(space, "", "")
	}
	n.tx.count(rows, 0)
	return n.Node.Drop()
}
