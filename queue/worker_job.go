package queue

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/pubsubx/pubsubx/internal/bot"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Job is one delivery of a job. Its methods are for the handler, before it returns.
type Job struct {
	client.Item
	// Attempt is 1 for the first delivery, and 0 from a service that does not count.
	Attempt int

	commit, abort []func()
}

// OnCommit has fn called once the service has confirmed that this worker deleted the
// job, which happens for at most one delivery. It is the place to commit what the
// handler has prepared. If the worker dies or every confirmation is lost after the
// delete, fn is not called and the job does not come again.
func (j *Job) OnCommit(fn func()) { j.commit = append(j.commit, fn) }

// OnAbort has fn called if the delivery ends without a confirmed delete. Such
// functions run in reverse order, as deferred ones do.
func (j *Job) OnAbort(fn func()) { j.abort = append(j.abort, fn) }

// eventLag is how far an event may lag behind a later reply.
const eventLag = time.Second

// errDeleted ends a lease whose retract event has come.
var errDeleted = fmt.Errorf("%w: the job was deleted", ErrLockLost)

// lease is a worker's hold on one delivery.
type lease struct {
	Notice
	session *session
	message string        // the id of the delivery's stanza
	doubt   chan struct{} // holds a token if the lock should be checked now

	held context.Context // ends with the lock
	end  context.CancelCauseFunc
}

func newLease(s *session, n Notice, message string) *lease {
	l := &lease{Notice: n, session: s, message: message, doubt: make(chan struct{}, 1)}
	l.held, l.end = context.WithCancelCause(s.base)
	return l
}

// run sees a delivery through, from the wait for a free slot to the commit.
func (l *lease) run() {
	s := l.session
	keeping, stopKeeping := context.WithCancel(l.held)
	var keeper sync.WaitGroup
	if l.LockTimeout > 0 {
		keeper.Go(func() { l.keep(keeping) })
	}
	defer l.end(nil)
	defer keeper.Wait()
	defer stopKeeping()

	// A slot can be taken although the service saw room, by a handler that has lost
	// its lock or by a commit.
	select {
	case s.slots <- struct{}{}:
		defer func() { <-s.slots }()
	case <-s.leaving:
	case <-l.held.Done():
	}
	job, err := &Job{Item: l.Item, Attempt: l.Attempt}, ErrShutdown
	if !closed(s.leaving) && l.held.Err() == nil {
		err = l.handle(job)
	}

	// An extension that crossed the delete would find no job, and end the lease.
	stopKeeping()
	keeper.Wait()
	if err == nil && l.delete() {
		l.runSteps(job.commit)
		return
	}
	slices.Reverse(job.abort)
	l.runSteps(job.abort)
	if err != nil {
		_ = l.finish(Unlock) // if that fails, the lock times out
	}
}

func (l *lease) handle(job *Job) error {
	s := l.session
	ctx, cancel := context.WithCancelCause(s.handlers)
	defer cancel(nil)
	defer context.AfterFunc(l.held, func() { cancel(ErrLockLost) })()
	err := protect(func() error { return s.Handle(ctx, job) })
	if err != nil && !errors.Is(err, ctx.Err()) && !errors.Is(err, context.Cause(ctx)) {
		l.warn("queue: job failed", err)
	}
	return err
}

// delete says whether the job was deleted, by the result or by the retract event.
func (l *lease) delete() bool {
	if l.held.Err() != nil {
		l.warn("queue: job was done too late", ErrLockLost)
		return false
	}
	err := l.finish(Retract)
	if errors.Is(err, wire.ItemNotFound) {
		// This may answer a repeat of the request, and have overtaken the first one's event.
		select {
		case <-l.held.Done():
		case <-time.After(eventLag):
		}
	}
	if err != nil && !l.deleted() {
		l.warn("queue: job's delete was not confirmed", err)
		return false
	}
	l.end(errDeleted)
	return true
}

func (l *lease) deleted() bool { return errors.Is(context.Cause(l.held), errDeleted) }

// finish asks for the lock's end until it has an answer. It does not ask again once the
// lock is lost or must have timed out, or the worker's grace is over.
func (l *lease) finish(verb Verb) error {
	ctx, cancel := context.WithTimeout(l.session.base, max(l.LockTimeout, DefaultLockTimeout))
	defer cancel()
	giveUpSoon := func() {
		bot.Pause(ctx, requestTimeout)
		cancel()
	}
	defer context.AfterFunc(l.session.handlers, giveUpSoon)()
	defer context.AfterFunc(l.held, func() {
		// Only the retract event makes the answer to a retract needless.
		if verb != Retract || l.deleted() {
			cancel()
		}
		giveUpSoon()
	})()
	return retry(ctx, requestTimeout, func(attempt context.Context) error {
		err := context.Cause(l.held)
		if err == nil {
			_, err = l.send(attempt, verb)
		}
		if l.held.Err() != nil || l.session.handlers.Err() != nil {
			cancel()
		}
		return err
	})
}

// keep extends the lock after each third of its time-out, until ctx ends. It ends the
// lease if the service refuses, or has not agreed by the time that the lock runs out.
func (l *lease) keep(ctx context.Context) {
	timeout, renewed := l.LockTimeout, time.Now()
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.doubt:
		case <-time.After(time.Until(renewed.Add(timeout / 3))):
		}
		inTime, cancel := context.WithDeadline(ctx, renewed.Add(timeout))
		err := retry(inTime, min(timeout/3, requestTimeout), func(ctx context.Context) error {
			asked := time.Now()
			result, err := l.send(ctx, Extend)
			if err == nil {
				renewed = asked
				if _, t, _ := decodeAttempt(result.Child(wire.NSPubSubX, "attempt")); t > 0 {
					timeout = t
				}
			}
			return err
		})
		cancel()
		if err != nil && ctx.Err() == nil {
			l.end(ErrLockLost)
		}
	}
}

func (l *lease) send(ctx context.Context, verb Verb) (*wire.Element, error) {
	return send(ctx, l.session.Node, Request{Verb: verb, IDs: []string{l.Item.ID}, Attempt: l.Attempt})
}

func (l *lease) runSteps(steps []func()) {
	for _, step := range steps {
		if err := protect(func() error { step(); return nil }); err != nil {
			l.warn("queue: job's commit or abort step failed", err)
		}
	}
}

func (l *lease) warn(message string, err error) {
	l.session.Logger.Warn(message, "id", l.Item.ID, "attempt", l.Attempt, "error", err)
}

// protect turns a panic or a [runtime.Goexit] in fn into an error.
func protect(fn func() error) error {
	err := errExited
	var call sync.WaitGroup
	call.Go(func() {
		defer func() {
			if p := recover(); p != nil {
				err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
			}
		}()
		err = fn()
	})
	call.Wait()
	return err
}

var errExited = errors.New("it ended its goroutine")
