package pubsub

import (
	"context"
	"errors"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/internal/outbox"
	"github.com/pubsubx/pubsubx/pubsub/internal/sched"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// errRollback makes the store undo a batch.
var errRollback = errors.New("pubsub: rolled back")

// work runs batches until the scheduler stops.
func (s *Service) work(ctx context.Context) {
	for l := s.queue.Next(); l != nil; l = s.queue.Next() {
		switch l.Mode {
		case sched.Output:
			s.sendTurn(l)
		case sched.Aside:
			s.workers.Go(func() { s.serve(ctx, l) })
		default:
			s.serve(ctx, l)
		}
	}
}

func (s *Service) serve(ctx context.Context, l *lease) {
	for _, j := range l.Jobs {
		j.needs.Long = false
	}
	if j := l.Jobs[0]; j.warm != nil {
		// If this fails, so will the job's own read.
		_ = s.View(ctx, *j.warm, func(tx *Tx) error { tx.subscribersAtAll(); return nil })
		j.warm, j.warmed, j.needs.Mode, j.needs.Long = nil, true, sched.Batched, true
		s.queue.Finish(l, l.Jobs)
		return
	}
	s.lookUpAccounts(ctx, l.Jobs)
	ended, unfinished, committed := s.execute(ctx, l)
	if j := l.Jobs[0]; l.Mode == sched.Aside && j.warm == nil && (j.needs.Write || j.inTurn) {
		j.needs.Mode, j.inTurn = sched.Batched, true // if it ran aside, it has found that it cannot
	}
	s.conclude(l, ended, unfinished, committed)
}

// execute runs some of a lease's jobs in one transaction. The batch is returned if
// it was committed.
//
// A job that fails after writing is undone by rolling everything back. The jobs
// before it are then run again without it, and it comes first in a later batch,
// where its failure costs nobody else anything. So stores need no savepoints.
func (s *Service) execute(ctx context.Context, l *lease) (ended, unfinished []*job, committed *batch) {
	t := s.underWay.begin()
	defer s.underWay.end(t)
	for jobs := l.Jobs; ; {
		var b *batch
		n, rollback := len(jobs), false
		started := time.Now()
		err := s.transact(ctx, l, func(stx StoreTx) error {
			if b = s.newBatch(stx, l.Holds, l.Writes()); l.Mode == sched.Aside {
				b.holds = func(NodeKey) bool { return true } // a snapshot needs no lock
			}
			if n, rollback = b.runAll(jobs, l.Budget, t); rollback {
				return errRollback
			}
			return b.save()
		})
		switch {
		case rollback && n > 0:
			jobs = jobs[:n]
			continue
		case rollback && errors.Is(jobs[0].err, errRerun):
			return nil, l.Jobs, nil
		case rollback:
			return l.Jobs[:1], l.Jobs[1:], nil
		}
		if l.Writes() && s.observer.Commit != nil && (n > 0 || err != nil) {
			s.observer.Commit(n, time.Since(started), err)
		}
		if err != nil {
			ended, unfinished = abandon(l, max(n, 1), err)
			return ended, unfinished, nil
		}
		return l.Jobs[:n], l.Jobs[n:], b
	}
}

func (s *Service) transact(ctx context.Context, l *lease, fn func(StoreTx) error) error {
	return protect(func() error {
		if l.Writes() {
			return s.update(ctx, l.Keys(), fn)
		}
		return s.store.View(ctx, fn)
	})
}

// abandon fails the first n jobs, whose transaction failed. Those that only read in
// a failed update get another turn: a store that cannot write may still be read.
func abandon(l *lease, n int, err error) (ended, unfinished []*job) {
	for i, j := range l.Jobs {
		if j.needs.Apart = l.Writes() && !j.needs.Write; j.needs.Apart || i >= n {
			unfinished = append(unfinished, j)
			continue
		}
		j.outcome = outcome{err: storeError{err}}
		ended = append(ended, j)
	}
	return ended, unfinished
}

// conclude sends what the ended jobs produced, and gives up the lease. A job that has more to
// do is the last of them, and keeps its place before its sender's later ones.
func (s *Service) conclude(l *lease, ended, unfinished []*job, committed *batch) {
	w := s.out.Writer()
	for _, j := range ended {
		switch s.catchUp(w, j); {
		case j.answered && j.err != nil:
			s.log.Warn("pubsub: work on a node is put off", "node", j.key.Node, "error", j.err)
			j.err = nil // its change stands, and the node is due
		case !j.answered && (j.rest == nil || j.choresAt != nil):
			s.answer(w, j)
			j.answered = true
		}
		s.deliver(w, j)
	}
	w.Close()
	s.afterCommit(ended, committed)
	if n := len(ended); n > 0 && ended[n-1].rest != nil {
		ended[n-1].nextTurn()
		unfinished = l.Jobs[n-1:]
	}
	s.queue.Finish(l, unfinished)
}

// answer sends a job's result or error, if its stanza gets one.
func (s *Service) answer(w *outbox.Writer, j *job) {
	var outcome wire.Condition
	switch st := &j.stanza; {
	case j.err != nil:
		refusal := s.refusal(j)
		outcome = refusal.Condition
		if st.Kind == wire.IQ || (st.Kind == wire.Message && st.Type != wire.TypeError) {
			// An id can be so long that not even the error fits.
			if reply := st.Refuse(refusal); reply.EstimateRelayed(s.limits.ResultSize) <= s.limits.ResultSize {
				w.Add(reply, 0)
			}
		}
	case st.Kind == wire.IQ:
		w.Add(st.Result(j.result), j.resultSize)
	}
	if s.observer.Request != nil {
		s.observer.Request(j.op, outcome, time.Since(j.accepted))
	}
}

// refusal is the stanza error for a failed job. What is not the sender's fault is
// logged and not revealed.
func (s *Service) refusal(j *job) *wire.Error {
	if errors.Is(j.err, ErrDamaged) {
		s.report(Damage{j.key, j.err.Error()})
		return wire.NewError(wire.Cancel, wire.InternalServerError, "the store is damaged where this request leads; see the service's log")
	}
	_, storeFailed := errors.AsType[storeError](j.err)
	if e, ok := errors.AsType[*wire.Error](j.err); ok && !storeFailed {
		return e
	}
	if j.op != opUpdate { // whose caller gets the error
		s.log.Error("pubsub: request failed", "op", j.op, "service", j.key.Service.String(), "node", j.key.Node, "error", j.err)
	}
	if storeFailed {
		return wire.NewError(wire.Wait, wire.InternalServerError, "the store is unavailable; a write may or may not have taken effect")
	}
	return wire.NewError(wire.Cancel, wire.InternalServerError, "the request failed and changed nothing; see the service's log")
}

func (s *Service) afterCommit(ended []*job, committed *batch) {
	for _, j := range ended {
		for _, fn := range j.onCommit {
			s.guard("commit", fn)
		}
	}
	if committed != nil {
		for _, tx := range committed.edited {
			if tx.exists && !tx.state.Due.IsZero() {
				s.alarm.within(tx.state.Due.Sub(committed.now))
			}
			s.updated(tx.key)
		}
	}
	for _, j := range ended {
		if j.done != nil && j.rest == nil {
			j.done <- j.err
		}
	}
}
