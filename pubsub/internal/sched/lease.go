package sched

import (
	"maps"
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Lease is a batch of jobs, with the keys and senders that it has to itself until it is
// finished.
type Lease[K comparable, J Job[K]] struct {
	// Jobs are in the order in which they must run, and have one Mode.
	Jobs []J
	Mode Mode
	// Budget is the number of steps after which the rest of the jobs should be left unfinished.
	Budget int

	claim[K]
	heavy bool
	began time.Time
}

// claim is what some jobs need between them.
type claim[K comparable] struct {
	keys    map[K]bool
	senders map[wire.JID]bool
	write   bool
	apart   bool
}

// Keys returns the keys that the lease holds, in no order.
func (c *claim[K]) Keys() []K { return slices.Collect(maps.Keys(c.keys)) }

// Holds says whether the lease has a key to itself.
func (c *claim[K]) Holds(key K) bool { return c.keys[key] }

// Writes says whether any of its jobs wrote when the lease was taken.
func (c *claim[K]) Writes() bool { return c.write }

func (c *claim[K]) coverSender(t *Ticket[K]) {
	if t.Sender.IsZero() {
		return
	}
	if c.senders == nil {
		c.senders = map[wire.JID]bool{}
	}
	c.senders[t.Sender] = true
}

func (c *claim[K]) cover(t *Ticket[K]) {
	if c.coverSender(t); t.Mode == Aside {
		return
	}
	if c.keys == nil {
		c.keys = map[K]bool{}
	}
	for _, k := range t.Keys {
		c.keys[k] = true
	}
	c.write = c.write || t.Write
	c.apart = c.apart || t.Apart
}

func (c *claim[K]) admits(t *Ticket[K]) bool {
	if t.Write {
		return !c.apart
	}
	return !t.Apart || !c.write
}

func (c *claim[K]) conflicts(t *Ticket[K]) bool {
	return c.senders[t.Sender] || (t.Mode != Aside && len(c.keys) > 0 && slices.ContainsFunc(t.Keys, c.Holds))
}

// Finish ends a lease. Its unfinished jobs go back to the head of the queue, and the others
// have ended.
func (q *Queue[K, J]) Finish(l *Lease[K, J], unfinished []J) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.leases = slices.DeleteFunc(q.leases, func(other *Lease[K, J]) bool { return other == l })

	var freed int64
	var room [4]*account[K, J]
	touched, left, heavy := room[:0], unfinished, l.heavy
	var a *account[K, J]
	for _, j := range l.Jobs {
		t := j.Ticket()
		if a == nil || a.name != t.Account {
			if a = q.accounts[t.Account]; !a.touched {
				a.touched, touched = true, append(touched, a)
			}
		}
		if t.Cost > 0 && l.Mode != Output {
			a.charge(t.Cost)
		}
		heavy, t.Cost = heavy || t.Cost >= Turn, 0
		ended := len(left) == 0 || left[0] != j
		if !ended {
			left = left[1:]
		}
		switch {
		case l.Mode == Output:
			freed += q.sent(a, j, ended)
		case ended:
			freed += q.end(a, t)
		}
	}
	if l.Mode != Output && len(unfinished) > 0 {
		q.requeue(unfinished)
	}
	for _, a := range touched {
		a.touched = false
		q.settle(a)
	}
	if l.Mode != Aside {
		q.pace.ended(heavy, l.began)
	}
	if !heavy && l.Mode == Batched && !a.heavy && a.inBulk == 0 {
		q.pace.await(a.name, true)
	}
	q.room.Release(freed)
	q.changed.Broadcast()
}
