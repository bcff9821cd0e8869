package sched

import (
	"maps"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Lease is a batch of jobs, with the keys and senders that it has to itself until it is
// released.
type Lease[K comparable, J Job[K]] struct {
	// Jobs are in the order in which they must run.
	Jobs []J

	keys    map[K]bool
	senders map[wire.JID]bool
	write   bool
	apart   bool
}

func newLease[K comparable, J Job[K]]() *Lease[K, J] {
	return &Lease[K, J]{keys: map[K]bool{}, senders: map[wire.JID]bool{}}
}

// Keys returns the keys that the lease holds, in no order.
func (l *Lease[K, J]) Keys() []K { return slices.Collect(maps.Keys(l.keys)) }

// Holds says whether the lease has a key to itself.
func (l *Lease[K, J]) Holds(key K) bool { return l.keys[key] }

// Writes says whether any of its jobs wrote when the lease was taken.
func (l *Lease[K, J]) Writes() bool { return l.write }

func (l *Lease[K, J]) cover(t *Ticket[K]) {
	if !t.Sender.IsZero() {
		l.senders[t.Sender] = true
	}
	for _, k := range t.Keys {
		l.keys[k] = true
	}
	l.write = l.write || t.Write
	l.apart = l.apart || t.Apart
}

func (l *Lease[K, J]) admits(t *Ticket[K]) bool {
	if t.Write {
		return !l.apart
	}
	return !t.Apart || !l.write
}

func (l *Lease[K, J]) conflicts(t *Ticket[K]) bool {
	return l.senders[t.Sender] || slices.ContainsFunc(t.Keys, l.Holds)
}

// Next waits for a batch. It returns nil once the queue is stopped.
func (q *Queue[K, J]) Next() *Lease[K, J] {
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
func (q *Queue[K, J]) take() *Lease[K, J] {
	if len(q.waiting) == 0 {
		return nil
	}
	taken, passed := newLease[K, J](), newLease[K, J]()
	q.waiting = slices.DeleteFunc(q.waiting, func(j J) bool {
		if len(taken.Jobs) == q.batchSize {
			return false
		}
		t := j.Ticket()
		if !taken.admits(t) || passed.conflicts(t) || slices.ContainsFunc(q.leases, func(l *Lease[K, J]) bool { return l.conflicts(t) }) {
			passed.cover(t)
			return false
		}
		taken.cover(t)
		taken.Jobs = append(taken.Jobs, j)
		return true
	})
	if len(taken.Jobs) == 0 {
		return nil
	}
	q.leases = append(q.leases, taken)
	return taken
}

// Release ends a lease. Its unfinished jobs go back to the head of the queue.
func (q *Queue[K, J]) Release(l *Lease[K, J], unfinished []J) { q.replace(l, unfinished, nil) }

// Narrow is Release, except that it returns a lease on some of the keys, with no jobs.
func (q *Queue[K, J]) Narrow(l *Lease[K, J], unfinished []J, keys []K) *Lease[K, J] {
	kept := newLease[K, J]()
	kept.cover(&Ticket[K]{Keys: keys})
	q.replace(l, unfinished, kept)
	return kept
}

func (q *Queue[K, J]) replace(l *Lease[K, J], unfinished []J, with *Lease[K, J]) {
	q.mu.Lock()
	q.leases = slices.DeleteFunc(q.leases, func(other *Lease[K, J]) bool { return other == l })
	if with != nil {
		q.leases = append(q.leases, with)
	}
	q.waiting = slices.Insert(q.waiting, 0, unfinished...)
	q.mu.Unlock()
	q.changed.Broadcast()
}

// Yield is Release for a lease whose job j has more to do. That job, with its sender's
// later ones, goes behind all others, and keeps its room.
func (q *Queue[K, J]) Yield(l *Lease[K, J], unfinished []J, j J) {
	last, sender := []J{j}, j.Ticket().Sender
	q.mu.Lock()
	q.waiting = slices.DeleteFunc(slices.Insert(q.waiting, 0, unfinished...), func(other J) bool {
		same := other.Ticket().Sender == sender
		if same {
			last = append(last, other)
		}
		return same
	})
	q.waiting = append(q.waiting, last...)
	q.mu.Unlock()
	q.Release(l, nil)
}
