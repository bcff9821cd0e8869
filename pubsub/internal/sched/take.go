package sched

import (
	"slices"
	"time"
)

const (
	// loneBudget is the budget of a batch while only one account has work. Fewer commits are
	// then worth a longer wait for whoever comes next.
	loneBudget = 4 * Turn
	// maxAside is how many long reads run at once, each for another account.
	maxAside = 2
	// lookAhead is how many jobs of a lane may be passed over in search of one that can run.
	lookAhead = 1024
)

// Next waits for a lease. It returns nil once the queue is stopped.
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

func (q *Queue[K, J]) take() (l *Lease[K, J]) {
	if len(q.light) == 0 && !q.pressed() {
		return nil
	}
	now := time.Now()
	if q.pace.heavyFirst(now) {
		l = q.takeHeavy()
	}
	if l == nil {
		l = q.takeLight()
	}
	if l == nil && q.pressed() {
		if rest := q.pace.rest(now); rest > 0 {
			q.wakeAfter(rest)
		} else {
			l = q.takeHeavy()
		}
	}
	if l == nil {
		return nil
	}
	if l.began, l.Budget = now, loneBudget; len(q.turns) > 2 || q.pace.shared(rivalry) {
		l.Budget = Turn
	}
	q.leases = append(q.leases, l)
	return l
}

// pressed says whether work waits outside the light lane.
func (q *Queue[K, J]) pressed() bool { return len(q.bulk.waiting) > 0 || len(q.turns) > 1 }

func (q *Queue[K, J]) wakeAfter(d time.Duration) {
	if q.timer != nil {
		q.timer.Reset(d)
		return
	}
	q.timer = time.AfterFunc(d, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.changed.Broadcast()
	})
}

// picker fills a lease with jobs, in order, that conflict neither with a running lease nor
// with an earlier job that has to wait.
type picker[K comparable, J Job[K]] struct {
	*Queue[K, J]
	lease         *Lease[K, J]
	passed, stuck claim[K]
}

func (p *picker[K, J]) pick(a *account[K, J], j J) bool {
	t, l := j.Ticket(), p.lease
	// One that may wait long, for its own account, keeps only its sender's later jobs waiting.
	// One that waits for a batch is not overtaken on any of its keys.
	if p.stuck.senders[t.Sender] || a.held(t) || (t.Mode == Aside && !p.roomAside(a)) ||
		slices.ContainsFunc(p.leases, func(other *Lease[K, J]) bool { return other.Mode == Aside && other.senders[t.Sender] }) {
		p.stuck.coverSender(t)
		return false
	}
	if (len(l.Jobs) > 0 && (t.Mode != Batched || l.Mode != Batched)) || !l.admits(t) || p.passed.conflicts(t) ||
		slices.ContainsFunc(p.leases, func(other *Lease[K, J]) bool { return other.conflicts(t) }) {
		p.passed.cover(t)
		return false
	}
	l.cover(t)
	l.Jobs, l.Mode = append(l.Jobs, j), t.Mode
	if t.Mode != Output {
		a.queued--
	}
	if t.Long {
		a.long--
	}
	return true
}

func (p *picker[K, J]) roomAside(a *account[K, J]) bool {
	n := 0
	for _, l := range p.leases {
		if l.Mode == Aside {
			if n++; n == maxAside || l.Jobs[0].Ticket().Account == a.name {
				return false
			}
		}
	}
	return true
}

// from picks up to n of some jobs, and returns the others.
func (p *picker[K, J]) from(jobs []J, n int) []J {
	var a *account[K, J]
	kept, seen := 0, 0
	for ; seen < len(jobs) && seen-kept < n && kept < lookAhead && p.lease.Mode == Batched; seen++ {
		j := jobs[seen]
		if name := j.Ticket().Account; a == nil || a.name != name {
			a = p.accounts[name]
		}
		if !p.pick(a, j) {
			jobs[kept] = j
			kept++
		}
	}
	return slices.Delete(jobs, kept, seen)
}

func (q *Queue[K, J]) takeLight() *Lease[K, J] {
	if len(q.light) == 0 {
		return nil
	}
	p := picker[K, J]{Queue: q, lease: &Lease[K, J]{Jobs: make([]J, 0, min(len(q.light), q.batchSize))}}
	if q.light = p.from(q.light, q.batchSize); len(p.lease.Jobs) == 0 {
		return nil
	}
	return p.lease
}

// takeHeavy gives the turn to the first heavy account that can use it. Those behind it fill up
// its batch, so that busy accounts share commits.
func (q *Queue[K, J]) takeHeavy() *Lease[K, J] {
	if !q.pressed() {
		return nil
	}
	p := picker[K, J]{Queue: q, lease: &Lease[K, J]{heavy: true}}
	l, first := p.lease, -1
	for i, a := range q.turns {
		switch {
		case first >= 0:
			a.waiting = p.from(a.waiting, q.batchSize-len(l.Jobs))
		case p.begin(a):
			first = i
		}
		if len(l.Jobs) == q.batchSize || l.Mode != Batched {
			break
		}
	}
	if first < 0 {
		return nil
	}
	a := q.turns[first]
	q.turns = append(slices.Delete(q.turns, first, first+1), a)
	return l
}

// begin starts a lease with an account's jobs or its output, by turns.
func (p *picker[K, J]) begin(a *account[K, J]) bool {
	if !a.sent {
		a.output = p.from(a.output, 1)
	}
	if len(p.lease.Jobs) == 0 {
		a.waiting = p.from(a.waiting, p.batchSize)
	}
	if len(p.lease.Jobs) == 0 && a.sent {
		a.output = p.from(a.output, 1)
	}
	a.sent = p.lease.Mode == Output
	return len(p.lease.Jobs) > 0
}
