package pubsub

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// A job counts against the capacity from when it is accepted until its output is
// sent, by its size in bytes but no less than minWeight.
const (
	capacity  = 8 << 20
	minWeight = 8 << 10
)

// The most jobs in a batch. A volatile store has no sync to share, and small batches
// let the host read and write stanzas while the next ones run.
const (
	maxBatch      = 256
	volatileBatch = 32
)

// job is one unit of work: a stanza, a due time or a [Service.Update].
type job struct {
	op     string
	stanza wire.Stanza
	key    NodeKey // the node that run starts on
	run    func(*Tx) error
	done   chan error // for a caller that waits
	// bounce is the condition of a bounce on which no work has been committed yet.
	bounce wire.Condition

	// What the job needs. A run that finds it lacks something adds it here and ends
	// with errRerun.
	keys     []NodeKey
	write    bool
	accounts map[wire.JID]*account
	apart    bool // a read that must not share a transaction with writes

	prepared int // bytes that it holds besides its stanza
	weight   int64
	accepted time.Time

	outcome
}

// outcome is what the latest run of a job produced.
type outcome struct {
	err        error
	result     *wire.Element
	deliveries []delivery
	onCommit   []func()
	rest       func(*Tx) error // what is left for another turn
}

func newUpdate(op string, key NodeKey, fn func(*Tx) error) *job {
	return &job{op: op, key: key, keys: []NodeKey{key}, write: true, run: fn, done: make(chan error, 1)}
}

func (j *job) wait(ctx context.Context) error {
	select {
	case err := <-j.done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// lease is a batch of jobs with the nodes and senders that it has to itself.
type lease struct {
	jobs    []*job
	keys    map[NodeKey]bool
	senders map[wire.JID]bool
	write   bool
	apart   bool
}

// scheduler turns the waiting jobs into batches. Batches that run at once share no
// node and no sender, which keeps each node's output and each sender's requests in
// order.
type scheduler struct {
	batchSize int
	room      *semaphore.Weighted
	closed    atomic.Bool

	mu      sync.Mutex
	changed sync.Cond
	waiting []*job
	leases  []*lease
	stopped bool
}

func newScheduler(store StoreInfo) *scheduler {
	q := &scheduler{batchSize: maxBatch, room: semaphore.NewWeighted(capacity)}
	if store.Volatile {
		q.batchSize = volatileBatch
	}
	q.changed.L = &q.mu
	return q
}

// admit waits for room for size bytes, and returns the weight to release.
func (q *scheduler) admit(ctx context.Context, size int) (int64, error) {
	weight := int64(min(max(size, minWeight), capacity))
	if err := q.room.Acquire(ctx, weight); err != nil {
		return 0, err
	}
	if q.closed.Load() {
		q.room.Release(weight)
		return 0, ErrClosed
	}
	return weight, nil
}

func (q *scheduler) submit(ctx context.Context, j *job, size int) (err error) {
	j.accepted = time.Now()
	if j.weight, err = q.admit(ctx, size+j.prepared); err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.repeats(j) {
		q.room.Release(j.weight)
		return nil
	}
	q.waiting = append(q.waiting, j)
	q.changed.Signal()
	return nil
}

// repeats says whether j is a bounce like its sender's last waiting job. An entity that
// cannot be reached bounces every event, and each bounce visits all its subscriptions.
func (q *scheduler) repeats(j *job) bool {
	if j.bounce == "" {
		return false
	}
	for _, other := range slices.Backward(q.waiting) {
		if other.stanza.From == j.stanza.From {
			return other.bounce == j.bounce && other.key == j.key
		}
	}
	return false
}

// drain waits until all the room has been given back.
func (q *scheduler) drain(ctx context.Context) error {
	if err := q.room.Acquire(ctx, capacity); err != nil {
		return err
	}
	q.room.Release(capacity)
	return nil
}

func (q *scheduler) stop() {
	q.mu.Lock()
	q.stopped = true
	q.mu.Unlock()
	q.changed.Broadcast()
}

// next waits for a batch; it returns nil once the scheduler is stopped.
func (q *scheduler) next() *lease {
	q.mu.Lock()
	defer q.mu.Unlock()
	for !q.stopped {
		if l := q.take(); l != nil {
			return l
		}
		q.changed.Wait()
	}
	return nil
}

// take leases, in order, the waiting jobs that conflict neither with a running batch
// nor with an earlier job that has to wait.
func (q *scheduler) take() *lease {
	if len(q.waiting) == 0 {
		return nil
	}
	taken, passed := newLease(), newLease()
	q.waiting = slices.DeleteFunc(q.waiting, func(j *job) bool {
		if len(taken.jobs) == q.batchSize {
			return false
		}
		if !taken.admits(j) || passed.conflicts(j) || slices.ContainsFunc(q.leases, func(l *lease) bool { return l.conflicts(j) }) {
			passed.cover(j)
			return false
		}
		taken.cover(j)
		taken.jobs = append(taken.jobs, j)
		return true
	})
	if len(taken.jobs) == 0 {
		return nil
	}
	q.leases = append(q.leases, taken)
	return taken
}

// release ends a lease. Unfinished jobs go back to the head of the queue, and keep,
// if not nil, takes over the part of the lease that is still needed.
func (q *scheduler) release(l *lease, unfinished []*job, keep *lease) {
	q.mu.Lock()
	q.leases = slices.DeleteFunc(q.leases, func(other *lease) bool { return other == l })
	if keep != nil {
		q.leases = append(q.leases, keep)
	}
	q.waiting = slices.Insert(q.waiting, 0, unfinished...)
	q.mu.Unlock()
	q.changed.Broadcast()
}

// resume is release for a lease whose job j has more to do. That job, with its
// sender's later ones, goes behind all others.
func (q *scheduler) resume(l *lease, unfinished []*job, j *job) {
	j.run, j.keys = j.rest, []NodeKey{j.key}
	j.accounts, j.bounce, j.outcome = nil, "", outcome{}
	last := []*job{j}
	q.mu.Lock()
	q.waiting = slices.DeleteFunc(slices.Insert(q.waiting, 0, unfinished...), func(other *job) bool {
		same := other.stanza.From == j.stanza.From
		if same {
			last = append(last, other)
		}
		return same
	})
	q.waiting = append(q.waiting, last...)
	q.mu.Unlock()
	q.release(l, nil, nil)
}

func newLease() *lease {
	return &lease{keys: map[NodeKey]bool{}, senders: map[wire.JID]bool{}}
}

func (l *lease) cover(j *job) {
	if from := j.stanza.From; !from.IsZero() {
		l.senders[from] = true
	}
	for _, k := range j.keys {
		l.keys[k] = true
	}
	l.write = l.write || j.write
	l.apart = l.apart || j.apart
}

func (l *lease) admits(j *job) bool {
	if j.write {
		return !l.apart
	}
	return !j.apart || !l.write
}

func (l *lease) conflicts(j *job) bool {
	return l.senders[j.stanza.From] || slices.ContainsFunc(j.keys, func(k NodeKey) bool { return l.keys[k] })
}
