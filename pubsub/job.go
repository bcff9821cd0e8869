package pubsub

import (
	"cmp"
	"context"
	"slices"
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
	opDue    = "due"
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

	inTurn   bool     // a long read that cannot run aside, since it writes or sends to others
	answered bool     // and only goes on with the chores that it left
	warm     *NodeKey // a node whose subscribers it needs loaded, aside
	warmed   bool
	parcel   *outbox.Parcel // in place of run, for output that leaves in turns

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
	resultSize int
	deliveries []delivery
	onCommit   []func()
	rest       func(*Tx) error // what is left for another turn
	restKeys   []NodeKey       // what that needs, if more than the job's node
	restReads  bool            // it may well not write
	choresAt   []NodeKey       // the nodes where it has left chores
}

func newUpdate(op string, key NodeKey, fn func(*Tx) error) *job {
	return &job{op: op, key: key, needs: ticket{Keys: []NodeKey{key}, Write: true}, run: fn, done: make(chan error, 1)}
}

// submit queues a job whose stanza, if it has one, takes size bytes.
func (s *Service) submit(ctx context.Context, j *job, size int) error {
	j.accepted, j.needs.Sender = time.Now(), j.stanza.From
	j.needs.Account, j.needs.Refusable = cmp.Or(j.stanza.From.Bare().String(), "/"+j.op), j.stanza.IsRequest()
	if root := (NodeKey{Service: j.key.Service}); j.needs.Write && s.countsBytes() && !slices.Contains(j.needs.Keys, root) {
		j.needs.Keys = append(j.needs.Keys, root) // which has the sums
	}
	return s.queue.Submit(ctx, j, heldBytes(j.stanza, size)+j.prepared)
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
	if j.restKeys != nil {
		j.needs.Keys = j.restKeys
	}
	j.needs.Long, j.needs.Write = true, j.needs.Write && !j.restReads
	j.accounts, j.outcome = nil, outcome{}
}
