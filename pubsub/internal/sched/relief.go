package sched

import (
	"context"
	"slices"
	"time"
)

// Relieve waits for a job that need not wait for the running leases, which are stuck: one for
// which reads is true, and whose sender has no earlier one. It returns its lease, in the mode
// Aside, or nil once ctx ends.
func (q *Queue[K, J]) Relieve(ctx context.Context, reads func(J) bool) *Lease[K, J] {
	defer context.AfterFunc(ctx, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.changed.Broadcast()
	})()
	q.mu.Lock()
	defer q.mu.Unlock()
	for ; ctx.Err() == nil && !q.stopped; q.changed.Wait() {
		p := picker[K, J]{Queue: q, lease: &Lease[K, J]{Budget: Turn, began: time.Now()}}
		for i, j := range q.light {
			t := j.Ticket()
			mode := t.Mode
			if t.Mode = Aside; !t.Write && reads(j) && p.pick(q.accounts[t.Account], j) {
				q.light, q.leases = slices.Delete(q.light, i, i+1), append(q.leases, p.lease)
				return p.lease
			}
			t.Mode = mode
			p.stuck.coverSender(t)
		}
	}
	return nil
}
