package pubsub

import (
	"fmt"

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
func (tx *Tx) Spent() bool { return tx.batch.cost >= sched.Turn }

// spend counts steps that the running job has taken in the store.
func (b *batch) spend(steps, bytes int) {
	b.cost += steps + bytes/storedBytesPerStep
	if j := b.job; b.cost > sched.Turn && j.stanza.Kind == wire.IQ && !j.needs.Write && j.needs.Mode == sched.Batched && !j.inTurn {
		b.fail(errLong)
	}
}

// meteredNode is a store's node that counts what is done with it.
type meteredNode struct {
	Node
	batch *batch
}

func (n meteredNode) Item(id string) (Item, bool, error) {
	it, ok, err := n.Node.Item(id)
	n.batch.spend(callSteps, len(it.Payload))
	return it, ok, err
}

func (n meteredNode) Items(q ItemQuery) ([]Item, error) {
	items, err := n.Node.Items(q)
	size := 0
	for i := 0; i < len(items) && !q.NoPayload; i++ {
		size += len(items[i].Payload)
	}
	n.batch.spend(callSteps+len(items), size)
	return items, err
}

func (n meteredNode) PutItem(it Item) error {
	n.batch.spend(callSteps, len(it.Payload))
	return n.Node.PutItem(it)
}

func (n meteredNode) DeleteItem(id string) error {
	n.batch.spend(callSteps, 0)
	return n.Node.DeleteItem(id)
}

func (n meteredNode) Record(space, key string) (string, bool, error) {
	value, ok, err := n.Node.Record(space, key)
	n.batch.spend(callSteps, len(value))
	return value, ok, err
}

func (n meteredNode) Records(space string, q RecordQuery) ([]Record, error) {
	records, err := n.Node.Records(space, q)
	size := 0
	for i := range records {
		size += len(records[i].Value)
	}
	n.batch.spend(callSteps+len(records), size)
	return records, err
}

func (n meteredNode) PutRecord(space string, r Record) error {
	n.batch.spend(callSteps, len(r.Value))
	return n.Node.PutRecord(space, r)
}

func (n meteredNode) DeleteRecords(space, from, to string) error {
	n.batch.spend(callSteps, 0)
	return n.Node.DeleteRecords(space, from, to)
}
