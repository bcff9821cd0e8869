package sched

import "slices"

// A waiting job is in one of three lanes.
//
//   - The light lane is for accounts that ask for little.
//   - The bulk lane is for accounts that have many cheap jobs waiting while others use the queue, and for any job that
//     would otherwise overtake a write there with the same first key. So between them these two
//     lanes keep the order in which a key's jobs came.
//   - A heavy account has a lane of its own, and anybody may overtake it.
const (
	// bulky is the load, in steps, from which an account's jobs go to the bulk lane.
	bulky = Turn / 4
	// An account is heavy if one job costs it costly steps, or if it has a load of overload in
	// jobs that are not cheap.
	costly   = Turn / 8
	cheap    = Turn / 64
	overload = 32 * Turn
)

// laneFor returns the lane that a new job joins.
func (q *Queue[K, J]) laneFor(a *account[K, J], t *Ticket[K]) *[]J {
	switch {
	case a.heavy:
		return &a.waiting
	case a.inBulk == 0 && a.queued*a.cost >= bulky && 4*a.queued >= len(q.bulk.waiting) && q.pace.shared(company):
		q.mergeLanes()
	case a.inBulk == 0 && (len(q.bulkWrites) == 0 || q.bulkWrites[t.Keys[0]] == 0):
		return &q.light
	case slices.ContainsFunc(q.light, func(j J) bool {
		other := j.Ticket()
		return other.Account == t.Account || (other.Write && other.Keys[0] == t.Keys[0])
	}):
		q.mergeLanes()
	}
	q.joinBulk(a, t)
	return &q.bulk.waiting
}

// mergeLanes moves the light lane behind the bulk lane.
func (q *Queue[K, J]) mergeLanes() {
	for _, j := range q.light {
		q.joinBulk(q.accounts[j.Ticket().Account], j.Ticket())
	}
	q.bulk.waiting = append(q.bulk.waiting, q.light...)
	clear(q.light)
	q.light = q.light[:0]
}

func (q *Queue[K, J]) joinBulk(a *account[K, J], t *Ticket[K]) {
	if t.bulk {
		return
	}
	a.inBulk++
	q.pace.await(a.name, false)
	if t.bulk, t.bulkWrite = true, t.Write; t.Write {
		t.bulkKey = t.Keys[0]
		q.bulkWrites[t.bulkKey]++
	}
}

func (q *Queue[K, J]) leaveBulk(a *account[K, J], t *Ticket[K]) {
	if t.bulk {
		a.inBulk--
	}
	if t.bulkWrite {
		if q.bulkWrites[t.bulkKey]--; q.bulkWrites[t.bulkKey] == 0 {
			delete(q.bulkWrites, t.bulkKey)
		}
	}
	t.bulk, t.bulkWrite = false, false
}

// requeue puts the unfinished jobs of a lease back at the heads of their lanes.
func (q *Queue[K, J]) requeue(jobs []J) {
	var shared []J
	own := map[*account[K, J]][]J{}
	bulk := len(q.bulk.waiting) > 0
	for _, j := range jobs {
		t := j.Ticket()
		a := q.accounts[t.Account]
		if a.queued++; t.Long {
			a.long++
		}
		if a.heavy {
			q.leaveBulk(a, t)
			own[a] = append(own[a], j)
		} else {
			shared, bulk = append(shared, j), bulk || t.bulk || a.inBulk > 0
		}
	}
	for a, jobs := range own {
		a.waiting = slices.Insert(a.waiting, 0, jobs...)
	}
	if !bulk {
		q.light = slices.Insert(q.light, 0, shared...)
		return
	}
	if slices.ContainsFunc(shared, func(j J) bool { return !j.Ticket().bulk }) {
		q.mergeLanes() // what came after them must stay behind them
	}
	for _, j := range shared {
		q.joinBulk(q.accounts[j.Ticket().Account], j.Ticket())
	}
	q.bulk.waiting = slices.Insert(q.bulk.waiting, 0, shared...)
}

// weigh makes an account heavy, or light again, as the work that it has waiting demands.
func (q *Queue[K, J]) weigh(a *account[K, J]) {
	slow := a.cost >= costly || len(a.owes) > 0 || (a.cost >= cheap && a.queued*a.cost >= overload)
	switch pressed := a.long > 0 || len(a.output) > 0 || (a.queued > 0 && slow); {
	case pressed && !a.heavy:
		a.heavy, q.turns = true, append(q.turns, a)
		q.pace.await(a.name, false)
		extract := func(j J) bool {
			t := j.Ticket()
			if t.Account != a.name {
				return false
			}
			q.leaveBulk(a, t)
			if a.waiting = append(a.waiting, j); q.park(a, t) {
				q.room.Release(t.weight)
			}
			return true
		}
		q.bulk.waiting = slices.DeleteFunc(q.bulk.waiting, extract)
		q.light = slices.DeleteFunc(q.light, extract)
	case !pressed && a.heavy && a.queued == 0:
		a.heavy, a.waiting = false, nil
		q.turns = slices.DeleteFunc(q.turns, func(other *account[K, J]) bool { return other == a })
	}
}
