package sched

import "slices"

// Owe queues a job that sends, in turns, what another job has produced for a key. The caller
// holds the lease of that cause, with the key. The output takes over the cause's room.
//
// A key's output is handed out in the order in which it is owed. Until it has ended, the
// account's jobs that would write the key wait. Nobody else's do.
func (q *Queue[K, J]) Owe(output J, key K, cause J) {
	q.mu.Lock()
	defer q.mu.Unlock()
	t, from := output.Ticket(), cause.Ticket()
	*t = Ticket[K]{Account: from.Account, Keys: []K{key}, Mode: Output, weight: from.weight, parked: from.parked}
	from.weight, from.parked = 0, false
	a := q.accounts[t.Account]
	if q.park(a, t) {
		q.room.Release(t.weight)
	}
	q.live++
	a.live++
	if a.owes == nil {
		a.owes = map[K]int{}
	}
	a.owes[key]++
	if q.owed[key] = append(q.owed[key], output); len(q.owed[key]) == 1 {
		a.output = append(a.output, output)
	}
	q.owing.Add(1)
}

// Owed returns the output that is owed for a key, oldest first. The caller holds the key.
func (q *Queue[K, J]) Owed(key K) []J {
	if q.owing.Load() == 0 {
		return nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Clone(q.owed[key])
}

// held says whether a job waits for its account's output.
func (a *account[K, J]) held(t *Ticket[K]) bool {
	return t.Write && len(a.owes) > 0 && slices.ContainsFunc(t.Keys, func(k K) bool { return a.owes[k] > 0 })
}

// sent follows a turn of output, and returns how much of the common room to give back.
func (q *Queue[K, J]) sent(a *account[K, J], output J, ended bool) int64 {
	if !ended {
		a.output = append(a.output, output)
		return 0
	}
	t := output.Ticket()
	key := t.Keys[0]
	if a.owes[key]--; a.owes[key] == 0 {
		delete(a.owes, key)
	}
	q.owing.Add(-1)
	if q.owed[key] = slices.Delete(q.owed[key], 0, 1); len(q.owed[key]) == 0 {
		delete(q.owed, key)
	} else {
		next := q.owed[key][0]
		payer := q.accounts[next.Ticket().Account]
		payer.output = append(payer.output, next)
		q.weigh(payer)
	}
	return q.end(a, t)
}
