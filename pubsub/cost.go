package pubsub

import (
	"fmt"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/internal/sched"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// All work is counted in steps where it meets the store and the output, so a handler has its
// cost known without trying. A step is about what reading one row takes.
const (
	jobSteps  = 4 // for a job that does nothing
	callSteps = 4 // for a call of the store, besides one for each row that it returns

	storedBytesPerStep = 1 << 10
	sentBytesPerStep   = 128
)

// errLong ends the run of a read that has used up a turn. It is run again beside the batches.
var errLong = fmt.Errorf("%w, aside", errRerun)

// Spent says whether the request has used up its turn, so that others are waiting for it. Work
// that has no bound checks it as it goes, and leaves the rest to [Tx.WakeAt].
//
// A request that only reads need not: the service moves it out of the others' way.
func (tx *Tx) Spent() bool { return tx.batch.cost >= sched.Turn || tx.overtime() }

// overtime makes up for what steps do not show: what a deleted row held, or how far away the
// store is. A job of few steps is never over its time, however slow the machine.
func (tx *Tx) overtime() bool {
	b := tx.batch
	if b.cost < sched.Turn/16 {
		return false
	}
	if b.watched.IsZero() {
		b.watched = time.Now()
	}
	return time.Since(b.watched) > maxTurnTime
}

const maxTurnTime = 50 * time.Millisecond

// heldBytes is about how much memory a stanza of size bytes holds. Many small elements take
// far more than their text.
func heldBytes(st wire.Stanza, size int) int {
	const elementBytes = 160
	if size <= sched.MinWeight/4 {
		return size
	}
	var count func([]wire.Content) int
	count = func(children []wire.Content) (n int) {
		for _, child := range children {
			if el, ok := child.(*wire.Element); ok && el != nil {
				n += 1 + count(el.Children)
			}
		}
		return n
	}
	return max(size, elementBytes*count(st.Payload))
}

// spend counts steps that the running job has taken in the store.
func (b *batch) spend(steps, bytes int) {
	b.cost += steps + bytes/storedBytesPerStep
	if j := b.job; b.cost > sched.Turn && j.stanza.Kind == wire.IQ && !b.writing && j.needs.Mode == sched.Batched && !j.inTurn {
		b.fail(errLong)
	}
}

// meteredNode is a store's node that counts what is done with it.
type meteredNode struct {
	Node
	tx *Tx
}

func (n meteredNode) Item(id string) (Item, bool, error) {
	it, ok, err := n.Node.Item(id)
	n.tx.batch.spend(callSteps, len(it.Payload))
	return it, ok, err
}

func (n meteredNode) Items(q ItemQuery) ([]Item, error) {
	items, err := n.Node.Items(q)
	size := 0
	for i := 0; i < len(items) && !q.NoPayload; i++ {
		size += len(items[i].Payload)
	}
	n.tx.batch.spend(callSteps+len(items), size)
	return items, err
}

func (n meteredNode) PutItem(it Item) error {
	n.tx.batch.spend(callSteps, len(it.Payload))
	if n.tx.pays("") {
		if err := n.refundItem(it.ID); err != nil {
			return err
		}
		n.tx.chargeItem(it, +1)
	}
	return n.Node.PutItem(it)
}

func (n meteredNode) DeleteItem(id string) error {
	n.tx.batch.spend(callSteps, 0)
	if err := n.refundItem(id); err != nil {
		return err
	}
	return n.Node.DeleteItem(id)
}

func (n meteredNode) Record(space, key string) (string, bool, error) {
	value, ok, err := n.Node.Record(space, key)
	n.tx.batch.spend(callSteps, len(value))
	return value, ok, err
}

func (n meteredNode) Records(space string, q RecordQuery) ([]Record, error) {
	records, err := n.Node.Records(space, q)
	size := 0
	for i := range records {
		size += len(records[i].Value)
	}
	n.tx.batch.spend(callSteps+len(records), size)
	return records, err
}

func (n meteredNode) PutRecord(space string, r Record) error {
	n.tx.batch.spend(callSteps, len(r.Value))
	if n.tx.pays(space) {
		n.refundRecords(space, r.Key, r.Key+"\x00")
		n.tx.chargeRecord(space, r, +1)
	}
	return n.Node.PutRecord(space, r)
}

func (n meteredNode) DeleteRecords(space, from, to string) error {
	n.tx.batch.spend(callSteps, 0)
	n.refundRecords(space, from, to)
	return n.Node.DeleteRecords(space, from, to)
}
