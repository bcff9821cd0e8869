package pubsub

import (
	"sync"
	"sync/atomic"
	"time"
)

// Status is what a [Service] has on its hands.
type Status struct {
	// Requests counts those that were accepted and have not ended. Output counts the large
	// fan-outs that have not all left.
	Requests, Output int
	// Busy is how long the oldest transaction under way has taken, or zero if there is none.
	Busy time.Duration
	// Op names the request that runs in it, as for [Observer.Request], and Node is that request's.
	// Both are zero while the store begins or commits the transaction.
	Op   string
	Node NodeKey
}

// Status returns the service's status. It is cheap, and does not wait for the store.
func (s *Service) Status() (status Status) {
	status.Requests, status.Output = s.queue.Backlog()
	s.underWay.mu.Lock()
	defer s.underWay.mu.Unlock()
	var oldest *transaction
	for t := range s.underWay.all {
		if oldest == nil || t.began.Before(oldest.began) {
			oldest = t
		}
	}
	if oldest != nil {
		status.Busy = time.Since(oldest.began)
		if j := oldest.running.Load(); j != nil {
			status.Op, status.Node = j.op, j.key
		}
	}
	return status
}

// transactions are those of the batches under way.
type transactions struct {
	mu  sync.Mutex
	all map[*transaction]struct{}
}

type transaction struct {
	began   time.Time
	running atomic.Pointer[job]
}

func (ts *transactions) begin() *transaction {
	t := &transaction{began: time.Now()}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if ts.all == nil {
		ts.all = map[*transaction]struct{}{}
	}
	ts.all[t] = struct{}{}
	return t
}

func (ts *transactions) end(t *transaction) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	delete(ts.all, t)
}
