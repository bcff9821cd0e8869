package sched

import (
	"maps"
)

// maxIdle bounds the accounts that are remembered while they have no jobs.
const maxIdle = 4096

// account is the jobs that one payer has in the queue.
type account[K comparable, J Job[K]] struct {
	name   string
	live   int // jobs that have not ended
	queued int // those of them that wait, apart from output
	inBulk int // those of them that are in the bulk lane, or were when they were leased
	parked int64
	cost   int // of a job, lately
	long   int // jobs that wait for a further turn

	heavy   bool
	waiting []J // while it is heavy
	output  []J // that which is first for its key
	owes    map[K]int
	sent    bool // its last turn was output

	touched bool // while a lease is being finished
}

// use returns the account of a name, given what the map has for it.
func (q *Queue[K, J]) use(name string, a *account[K, J]) *account[K, J] {
	if a == nil {
		a = &account[K, J]{name: name}
		q.accounts[name] = a
	} else if a.live == 0 {
		q.idle--
	}
	return a
}

// charge notes what one of the account's jobs cost. A rise counts at once, so that cheap jobs
// in between do not hide costly ones.
func (a *account[K, J]) charge(cost int) {
	if cost > a.cost {
		a.cost += (cost - a.cost + 1) / 2
	} else {
		a.cost -= (a.cost - cost + 7) / 8
	}
}

// slow says whether the account's room empties slowly: its jobs cost far more than their
// size suggests, or wait for its output.
func (a *account[K, J]) slow(t *Ticket[K]) bool {
	return len(a.owes) > 0 || a.long > 0 || a.cost > costly*int(t.weight/MinWeight)
}

// settle weighs an account whose jobs have run, and forgets it if it has no more.
func (q *Queue[K, J]) settle(a *account[K, J]) {
	switch q.weigh(a); {
	case a.live > 0:
	case a.cost < cheap:
		delete(q.accounts, a.name)
	case q.idle < maxIdle:
		q.idle++
	default:
		maps.DeleteFunc(q.accounts, func(_ string, other *account[K, J]) bool { return other.live == 0 })
		q.idle = 0
	}
}
