package sched

import (
	"context"
	"slices"
	"time"
)

// A job takes up room from when it is accepted until it ends, by its size in bytes but no
// less than MinWeight.
const (
	Capacity  = 8 << 20
	MinWeight = 8 << 10
)

// The jobs of heavy accounts, and further ones in the bulk lane while others use the service,
// are parked in a room of their own, so that they do not keep
// others out. A small one counts for less there, about what it holds in memory.
const (
	parkedEach      = 12 << 20
	parkedAll       = 20 << 20
	minParkedWeight = 2 << 10
)

// Do runs fn on the caller's goroutine, once there is room for size bytes.
func (q *Queue[K, J]) Do(ctx context.Context, size int, fn func()) error {
	weight := weightOf(size)
	if err := q.room.Acquire(ctx, weight); err != nil {
		return err
	}
	defer q.room.Release(weight)
	q.mu.Lock()
	closed := q.closed
	q.mu.Unlock()
	if closed {
		return ErrClosed
	}
	if size < largeOutput {
		fn()
		return nil
	}
	for rest := q.rest(); rest > 0 && ctx.Err() == nil; rest = q.rest() {
		time.Sleep(rest) // at most patience
	}
	began := time.Now()
	fn()
	q.mu.Lock()
	defer q.mu.Unlock()
	q.pace.ended(true, began)
	return nil
}

// largeOutput is the size from which a call of [Queue.Do] is paced as a heavy account's turn is.
const largeOutput = 32 << 10

func (q *Queue[K, J]) rest() time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.pace.rest(time.Now())
}

func weightOf(size int) int64 { return int64(min(max(size, MinWeight), Capacity)) }

// Submit queues a job of size bytes, once there is room for it.
func (q *Queue[K, J]) Submit(ctx context.Context, j J, size int) error {
	t := j.Ticket()
	t.weight = weightOf(size)
	if err := ctx.Err(); err != nil {
		return err
	}
	if done, err := q.submit(j, false); done {
		return err
	}
	if err := q.room.Acquire(ctx, t.weight); err != nil {
		return err
	}
	_, err := q.submit(j, true)
	return err
}

// submit takes or refuses a job, unless it has to wait for the common room. Admitted says that
// it has its share of that.
func (q *Queue[K, J]) submit(j J, admitted bool) (done bool, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	t := j.Ticket()
	a := q.accounts[t.Account]
	heavy := a != nil && a.heavy && q.draining == 0
	bulk := a != nil && a.inBulk > 0 && q.draining == 0 && q.pace.shared(company)
	switch {
	case q.closed:
		err = ErrClosed
	case (heavy || bulk) && q.park(a, t):
	case heavy && t.Refusable && a.slow(t) && q.pace.shared(company):
		err = ErrBusy
	case !admitted && !q.room.TryAcquire(t.weight):
		return false, nil
	}
	if admitted && (err != nil || t.parked) {
		q.room.Release(t.weight)
	}
	if err == nil {
		q.enqueue(q.use(t.Account, a), j)
	}
	return true, err
}

func parkedWeight[K comparable](t *Ticket[K]) int64 {
	if t.weight == MinWeight {
		return minParkedWeight
	}
	return t.weight
}

// park counts a job against the heavy accounts' room, if there is enough. The caller gives
// back what the job had of the common room.
func (q *Queue[K, J]) park(a *account[K, J], t *Ticket[K]) bool {
	weight := parkedWeight(t)
	if t.parked || a.parked+weight > parkedEach || q.parked+weight > parkedAll {
		return false
	}
	t.parked = true
	a.parked += weight
	q.parked += weight
	return true
}

func (q *Queue[K, J]) enqueue(a *account[K, J], j J) {
	t := j.Ticket()
	q.live++
	a.live++
	list := q.laneFor(a, t)
	if repeats(*list, t) {
		q.room.Release(q.end(a, t))
		q.settle(a)
		return
	}
	*list = append(*list, j)
	a.queued++
	q.pace.saw(t.Account)
	q.weigh(a)
	q.changed.Signal()
}

func repeats[K comparable, J Job[K]](waiting []J, t *Ticket[K]) bool {
	if t.Repeat == "" {
		return false
	}
	for _, j := range slices.Backward(waiting[max(len(waiting)-lookAhead, 0):]) {
		if other := j.Ticket(); other.Sender == t.Sender {
			return other.Repeat == t.Repeat && other.Keys[0] == t.Keys[0]
		}
	}
	return false
}

// end forgets a job, and returns how much of the common room to give back.
func (q *Queue[K, J]) end(a *account[K, J], t *Ticket[K]) int64 {
	q.leaveBulk(a, t)
	a.live--
	if q.live--; q.live == 0 && q.drained != nil {
		close(q.drained)
		q.drained = nil
	}
	if !t.parked {
		return t.weight
	}
	a.parked -= parkedWeight(t)
	q.parked -= parkedWeight(t)
	return 0
}

// Drain waits until every job that was accepted has ended. It admits none meanwhile.
func (q *Queue[K, J]) Drain(ctx context.Context) error {
	q.mu.Lock()
	q.draining++
	q.mu.Unlock()
	defer func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.draining--
	}()
	if err := q.room.Acquire(ctx, Capacity); err != nil {
		return err
	}
	defer q.room.Release(Capacity)

	q.mu.Lock()
	if q.live == 0 {
		q.mu.Unlock()
		return nil
	}
	if q.drained == nil {
		q.drained = make(chan struct{})
	}
	drained := q.drained
	q.mu.Unlock()
	select {
	case <-drained:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
