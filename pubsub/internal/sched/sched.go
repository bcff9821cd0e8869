// Package sched decides when a service's work runs. It admits jobs while there is room,
// and hands them out in batches. Batches that run at once share no key and no sender,
// which keeps each key's output and each sender's requests in order.
//
// It knows keys and senders, and nothing of what a job does.
package sched

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// ErrClosed is returned for work that comes after [Queue.Close].
var ErrClosed = errors.New("pubsub: service closed")

// A job takes up room from when it is accepted until it is freed, by its size in bytes
// but no less than MinWeight.
const (
	Capacity  = 8 << 20
	MinWeight = 8 << 10
)

// Ticket is all that the scheduler knows of a job. Whoever holds the job's lease may add
// to what it needs.
type Ticket[K comparable] struct {
	// Sender is zero for work that no stanza caused.
	Sender wire.JID
	// Keys are those that the job needs to itself. There is at least one.
	Keys []K
	// Write says that the job writes.
	Write bool
	// Apart says that the job only reads, and must not share a batch with writes.
	Apart bool
	// Repeat, unless empty, makes the job needless right after a waiting one of its sender
	// that has the same Repeat and first key.
	Repeat string

	weight int64
}

// Job is a unit of work.
type Job[K comparable] interface{ Ticket() *Ticket[K] }

// Queue holds the jobs that wait. Its methods are safe for concurrent use.
type Queue[K comparable, J Job[K]] struct {
	batchSize int
	room      *semaphore.Weighted
	closed    atomic.Bool

	mu      sync.Mutex
	changed sync.Cond
	waiting []J
	leases  []*Lease[K, J]
	stopped bool
}

// New returns a queue whose batches have at most batchSize jobs.
func New[K comparable, J Job[K]](batchSize int) *Queue[K, J] {
	q := &Queue[K, J]{batchSize: batchSize, room: semaphore.NewWeighted(Capacity)}
	q.changed.L = &q.mu
	return q
}

// admit waits for room for size bytes, and returns the weight to release.
func (q *Queue[K, J]) admit(ctx context.Context, size int) (int64, error) {
	weight := int64(min(max(size, MinWeight), Capacity))
	if err := q.room.Acquire(ctx, weight); err != nil {
		return 0, err
	}
	if q.closed.Load() {
		q.room.Release(weight)
		return 0, ErrClosed
	}
	return weight, nil
}

// Do runs fn on the caller's goroutine, once there is room for size bytes.
func (q *Queue[K, J]) Do(ctx context.Context, size int, fn func()) error {
	weight, err := q.admit(ctx, size)
	if err != nil {
		return err
	}
	defer q.room.Release(weight)
	fn()
	return nil
}

// Submit queues a job of size bytes, once there is room for it.
func (q *Queue[K, J]) Submit(ctx context.Context, j J, size int) (err error) {
	t := j.Ticket()
	if t.weight, err = q.admit(ctx, size); err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.repeats(t) {
		q.room.Release(t.weight)
		return nil
	}
	q.waiting = append(q.waiting, j)
	q.changed.Signal()
	return nil
}

func (q *Queue[K, J]) repeats(t *Ticket[K]) bool {
	if t.Repeat == "" {
		return false
	}
	for _, j := range slices.Backward(q.waiting) {
		if other := j.Ticket(); other.Sender == t.Sender {
			return other.Repeat == t.Repeat && other.Keys[0] == t.Keys[0]
		}
	}
	return false
}

// Free gives back the room of jobs that have ended and whose output has left.
func (q *Queue[K, J]) Free(jobs ...J) {
	var weight int64
	for _, j := range jobs {
		weight += j.Ticket().weight
	}
	q.room.Release(weight)
}

// Drain waits until all the room has been given back.
func (q *Queue[K, J]) Drain(ctx context.Context) error {
	if err := q.room.Acquire(ctx, Capacity); err != nil {
		return err
	}
	q.room.Release(Capacity)
	return nil
}

// Close refuses further work. What was accepted is still handed out.
func (q *Queue[K, J]) Close() { q.closed.Store(true) }

// Stop makes [Queue.Next] return nil.
func (q *Queue[K, J]) Stop() {
	q.mu.Lock()
	q.stopped = true
	q.mu.Unlock()
	q.changed.Broadcast()
}
