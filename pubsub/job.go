package pubsub

import (
	"context"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/internal/outbox"
	"github.com/pubsubx/pubsubx/pubsub/internal/sched"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

type (
	ticket    = sched.Ticket[NodeKey]
	lease     = sched.Lease[NodeKey, *job]
	scheduler = sched.Queue[NodeKey, *job]
)

// The most jobs in a batch. A volatile store has no sync to share, and small batches
// let the host read and write stanzas while the next ones run.
const (
	maxBatch      = 256
	volatileBatch = 32
)

func newScheduler(store StoreInfo) *scheduler {
	if store.Volatile {
		return sched.New[NodeKey, *job](volatileBatch)
	}
	return sched.New[NodeKey, *job](maxBatch)
}

// The ops of the jobs that the host asks for.
const (
	opUpdate = "update"
	opView   = "view"
)

// job is one unit of work: a stanza, a due time or a [Service.Update].
type job struct {
	op     string
	stanza wire.Stanza
	key    NodeKey // the node that run starts on
	run    func(*Tx) error
	done   chan error // for a caller that waits

	// What the job needs. A run that finds it lacks something adds it here and ends
	// with errRerun.
	needs    ticket
	accounts map[wire.JID]*account

	prepared int // bytes that it holds besides its stanza
	accepted time.Time

	outcome
}

// Ticket implements [sched.Job].
func (j *job) Ticket() *ticket { return &j.needs }

// outcome is what the latest run of a job produced.
type outcome struct {
	err        error
	result     *wire.Element
	deliveries []delivery
	onCommit   []func()
	rest       func(*Tx) error // what is left for another turn
}

func newUpdate(op string, key NodeKey, fn func(*Tx) error) *job {
	return &job{op: op, key: key, needs: ticket{Keys: []NodeKey{key}, Write: true}, run: fn, done: make(chan error, 1)}
}

// submit queues a job whose stanza, if it has one, takes size bytes.
func (s *Service) submit(ctx context.Context, j *job, size int) error {
	j.accepted, j.needs.Sender = time.Now(), j.stanza.From
	return s.queue.Submit(ctx, j, size+j.prepared)
}

func (j *job) wait(ctx context.Context) error {
	select {
	case err := <-j.done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// nextTurn makes what is left of the job its work.
func (j *job) nextTurn() {
	j.run, j.needs.Keys, j.needs.Repeat = j.rest, []NodeKey{j.key}, ""
	j.accounts, j.outcome = nil, outcome{}
}

// delivery is a stanza that waits for its commit. If to is set, each of those gets
// a copy with an id of its own.
type delivery struct {
	key    NodeKey
	stanza wire.Stanza
	to     []wire.JID
}

func (o *outcome) deliver(w *outbox.Writer) {
	for i := range o.deliveries {
		if d := &o.deliveries[i]; d.to == nil {
			w.Add(d.stanza)
		} else {
			w.FanOut(d.stanza, d.to)
		}
	}
}

// wideFanOut is the number of recipients past which a job's output yields to other nodes'.
const wideFanOut = 4096

func (o *outcome) fansOutWidely() bool {
	n := 0
	for i := range o.deliveries {
		n += max(len(o.deliveries[i].to), 1)
	}
	return n > wideFanOut
}
