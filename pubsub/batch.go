package pubsub

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/internal/sched"
	"github.com/pubsubx/pubsubx/pubsub/wire"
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

	passing   *Tx // the latest node that is not in nodes
	usage     map[usageKey]*usage
	unmetered wire.JID // a service for which needUsage has been called

	spelt     struct{ stored, respelt wire.JID }
	lastSpace string // the full name of the latest [Tx.Space], which is often asked for again

	// Of the job that is running:
	job     *job
	err     error     // its first failure, after which the Tx does nothing
	cost    int       // in steps
	watched time.Time // since when it has asked whether its turn is spent
	growing []usageKey
	paused  *place // see eachNode
	resumed place
	writing bool // it has asked to
	wrote   bool
	lacking int // how often it has missed an account

	unreviewed []*Tx // the nodes whose rules it has changed
}

func (s *Service) newBatch(stx StoreTx, holds func(NodeKey) bool, write bool) *batch {
	s.clock.note(stx.Now())
	return &batch{svc: s, store: stx, now: stx.Now(), holds: holds, write: write, nodes: map[NodeKey]*Tx{}}
}

// runAll runs jobs until one has to wait for another batch, and returns how many
// ended. If rollback is set the next job has spoilt the transaction.
func (b *batch) runAll(jobs []*job, budget int, t *transaction) (ended int, rollback bool) {
	defer t.running.Store(nil)
	for i, j := range jobs {
		t.running.Store(j)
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
	b.writing, b.resumed, b.unreviewed = false, place{}, nil
	b.cost, b.watched, b.growing = jobSteps, time.Time{}, b.growing[:0]
	j.outcome = outcome{}
	err := protect(func() error { return b.turn(j) })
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
		j.needs.Mode, j.needs.Long, j.needs.Write = sched.Aside, true, b.writing
	}
	j.needs.Cost = b.cost + j.resultSize/sentBytesPerStep
	b.spent += j.needs.Cost
}

// turn gives a job its turn, or spends that on the chores that stand in its way.
func (b *batch) turn(j *job) error {
	if j.needs.Write {
		if busy, err := b.prepare(j.needs.Keys); busy || err != nil {
			if j.choresAt = nil; j.op != opDue { // whose node stays due
				j.rest, j.restKeys = j.run, j.needs.Keys
			}
			return err
		}
	}
	if err := j.run(b.open(j.key)); err != nil {
		return err
	}
	// Only now, since a hook may reset a node's history before it writes its new rules.
	for _, tx := range b.unreviewed {
		if err := tx.reviewExtensions(); err != nil {
			return err
		}
	}
	if j.choresAt != nil && j.rest == nil && j.op != opDue {
		j.rest, j.restKeys = func(*Tx) error { return nil }, append(slices.Clone(j.choresAt), NodeKey{Service: j.key.Service})
	} else {
		j.choresAt = nil
	}
	return b.checkUsage()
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
	if b.svc.countsBytes() && len(b.edited) > 0 {
		b.job, b.err = &job{needs: ticket{Write: true}}, nil // to charge is to read
	}
	for _, tx := range b.edited {
		for _, buffer := range tx.buffers {
			if err := buffer.flush(); err != nil {
				return err
			}
		}
	}
	if len(b.usage) > 0 {
		if err := b.saveUsage(); err != nil {
			return err
		}
	}
	for _, tx := range b.edited {
		state := tx.remains
		if tx.exists {
			tx.noteClock()
			state = &tx.state
		}
		if state == nil {
			continue
		}
		stored := state.State
		if !tx.stateLost {
			stored = state.encode()
		}
		if err := tx.node.SetState(stored); err != nil {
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
