package pubsub

import (
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/internal/sched"
)

// errRerun ends the run of a job that has found it needs more than it holds.
var errRerun = errors.New("pubsub: the transaction will be run again")

// storeError marks a failure of the store, or of the host's roster or presence data.
type storeError struct{ error }

func (e storeError) Unwrap() error { return e.error }

// batch is one store transaction, in which jobs run one after another.
type batch struct {
	svc    *Service
	store  StoreTx
	now    time.Time
	holds  func(NodeKey) bool
	write  bool
	nodes  map[NodeKey]*Tx
	edited []*Tx
	spent  int // steps, by the jobs that have run

	floor      uint64 // see epochFloor
	floorKnown bool

	lastSpace string // the full name of the latest [Tx.Space], which is often asked for again

	// Of the job that is running:
	job     *job
	err     error // its first failure, after which the Tx does nothing
	cost    int   // in steps
	wrote   bool
	lacking int // how often it has missed an account
}

func (s *Service) newBatch(stx StoreTx, holds func(NodeKey) bool, write bool) *batch {
	s.clock.note(stx.Now())
	return &batch{svc: s, store: stx, now: stx.Now(), holds: holds, write: write, nodes: map[NodeKey]*Tx{}}
}

// runAll runs jobs until one has to wait for another batch, and returns how many
// ended. If rollback is set the next job has spoilt the transaction.
func (b *batch) runAll(jobs []*job, budget int) (ended int, rollback bool) {
	for i, j := range jobs {
		b.run(j)
		if j.err != nil {
			if _, broken := errors.AsType[storeError](j.err); broken || b.wrote {
				return i, true
			}
			if errors.Is(j.err, errRerun) {
				return i, false
			}
		}
		if _, wide := j.volume(); b.spent >= budget || j.rest != nil || wide {
			return i + 1, false
		}
	}
	return len(jobs), false
}

// run runs one job and sets its outcome.
func (b *batch) run(j *job) {
	b.job, b.err, b.wrote, b.lacking = j, nil, false, 0
	b.cost = jobSteps
	j.outcome = outcome{}
	err := protect(func() error {
		if j.needs.Write {
			// Now, so that what the job reads before its first change still stands then.
			for _, key := range j.needs.Keys {
				if err := b.open(key).prepareWrite(); err != nil {
					return err
				}
			}
		}
		return j.run(b.open(j.key))
	})
	if b.err != nil {
		// What the job made of the zero values after a failure is of no account.
		err = b.err
	}
	if _, broken := errors.AsType[storeError](err); b.lacking > 0 && !broken {
		err = errRerun
	}
	if err != nil {
		j.outcome = outcome{err: err}
	}
	if errors.Is(b.err, errLong) {
		j.needs.Mode, j.needs.Long = sched.Aside, true
	}
	j.needs.Cost = b.cost + j.resultSize/sentBytesPerStep
	b.spent += j.needs.Cost
}

func (b *batch) fail(err error) {
	if b.err == nil {
		b.err = err
	}
}

// check notes a store's error, and says whether all is still well.
func (b *batch) check(err error) bool {
	if err != nil {
		b.fail(storeError{err})
	}
	return b.err == nil
}

// save writes the state of the nodes that changed.
func (b *batch) save() error {
	for _, tx := range b.edited {
		if !tx.exists {
			continue
		}
		for _, buffer := range tx.buffers {
			if err := buffer.flush(); err != nil {
				return err
			}
		}
		tx.noteClock()
		if err := tx.node.SetState(tx.state.encode()); err != nil {
			return err
		}
	}
	return nil
}

// protect turns a panic in fn into an error.
func protect(fn func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
		}
	}()
	return fn()
}
