// Package sched decides when a service's work runs. It admits jobs while there is room,
// and hands them out in batches. Batches that run at once share no key and no sender,
// which keeps each key's output and each sender's requests in order.
//
// Work is measured in steps, and runs in turns. Jobs are served in the order in which they
// came, until an account has much work waiting. Such accounts take turns with one another, and
// together get half the time while others want it.
//
// It knows keys and senders, and nothing of what a job does.
package sched

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Turn is how many steps a batch may take while others wait. A step is a few microseconds.
const Turn = 8192

var (
	// ErrClosed is returned for work that comes after [Queue.Close].
	ErrClosed = errors.New("pubsub: service closed")
	// ErrBusy refuses a job whose account has so much slow work waiting that to wait for room
	// would hold up everybody whose requests come after it.
	ErrBusy = errors.New("pubsub: the account has too much work waiting")
)

// Mode says how a job runs.
type Mode int

// The modes. A job that is not Batched has a lease to itself.
const (
	Batched Mode = iota
	// Aside is for a long read of a snapshot, which runs beside the batches. It holds its sender
	// and no key.
	Aside
	// Output is for what [Queue.Owe] takes.
	Output
)

// Ticket is all that the scheduler knows of a job. Whoever holds the job's lease may change
// what it needs.
type Ticket[K comparable] struct {
	// Sender is zero for work that no stanza caused.
	Sender wire.JID
	// Account is who pays for the job.
	Account string
	// Keys are those that the job needs to itself. There is at least one.
	Keys []K
	Mode Mode
	// Write says that the job writes.
	Write bool
	// Apart says that the job only reads, and must not share a batch with writes.
	Apart bool
	// Refusable says that the job may get [ErrBusy].
	Refusable bool
	// Repeat, unless empty, makes the job needless right after a waiting one of its sender
	// that has the same Repeat and first key.
	Repeat string
	// Cost is how many steps the job took under its lease, or zero if it did not run.
	Cost int
	// Long says that the job has had a turn, and needs more.
	Long bool

	weight int64
	parked bool // the weight counts against the room of heavy accounts

	bulk, bulkWrite bool
	bulkKey         K
}

// Job is a unit of work.
type Job[K comparable] interface {
	comparable
	Ticket() *Ticket[K]
}

// Queue holds the jobs that wait. Its methods are safe for concurrent use.
type Queue[K comparable, J Job[K]] struct {
	batchSize int
	room      *semaphore.Weighted

	mu         sync.Mutex
	changed    sync.Cond
	accounts   map[string]*account[K, J]
	idle       int // how many of the accounts are kept only for what their jobs cost
	light      []J
	bulk       account[K, J]    // only its waiting jobs count
	bulkWrites map[K]int        // by first key
	turns      []*account[K, J] // the heavy accounts and bulk, whose turn is next first
	owed       map[K][]J        // output, in order
	owing      atomic.Int64     // how much is in owed, for a look without the lock
	leases     []*Lease[K, J]
	pace       pace
	timer      *time.Timer

	live     int   // jobs that have not ended
	parked   int64 // weight
	draining int
	drained  chan struct{} // closed when no job is live, if anyone waits for that

	closed, stopped bool
}

// New returns a queue whose batches have at most batchSize jobs.
func New[K comparable, J Job[K]](batchSize int) *Queue[K, J] {
	q := &Queue[K, J]{
		batchSize: batchSize, room: semaphore.NewWeighted(Capacity),
		accounts: map[string]*account[K, J]{}, owed: map[K][]J{}, bulkWrites: map[K]int{},
	}
	q.turns = append(q.turns, &q.bulk)
	q.changed.L = &q.mu
	return q
}

// Close refuses further work. What was accepted is still handed out.
func (q *Queue[K, J]) Close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
}

// Stop makes [Queue.Next] return nil.
func (q *Queue[K, J]) Stop() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.stopped = true; q.timer != nil {
		q.timer.Stop()
	}
	q.changed.Broadcast()
}

// Backlog returns how many jobs have not ended, apart from output, and how many pieces of
// output wait or are being sent.
func (q *Queue[K, J]) Backlog() (jobs, output int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	output = int(q.owing.Load())
	return q.live - output, output
}
