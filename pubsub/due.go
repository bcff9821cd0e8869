package pubsub

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	dueBatch   = 64          // nodes woken at once
	dueRetry   = time.Second // after a failure
	sharedPoll = time.Second // how soon another instance's due times are seen
	lonePoll   = time.Minute // in case the wall clock is stepped
)

// WakeAt has every [Extension.Due] hook run on this node at t, or as soon after as
// the service runs. Of several times only the earliest is kept.
func (tx *Tx) WakeAt(t time.Time) {
	t = t.Add(time.Microsecond - 1).Truncate(time.Microsecond)
	if t.Before(tx.Now()) {
		t = tx.Now()
	}
	if (tx.state.Due.IsZero() || t.Before(tx.state.Due)) && tx.edit() {
		tx.state.Due = t
	}
}

// wake does what was due on a node, unless another instance has.
func (tx *Tx) wake() error {
	if due := tx.state.Due; due.IsZero() || due.After(tx.Now()) || !tx.edit() {
		return nil
	}
	if tx.state.Due = (time.Time{}); tx.damaged() {
		return nil
	}
	if tx.ClockWentBack() {
		tx.restamp()
		defer func() { tx.state.Clock = 0 }()
	}
	tx.awaitKeeper()
	if err := tx.shed(); err != nil {
		return err
	}
	for i := range tx.svc.extensions {
		if hook := tx.svc.extensions[i].Due; hook != nil && tx.exists {
			// One that would drop what the node keeps must not stop the others' timers.
			if err := hook(tx); err != nil && !errors.As(err, new(keptError)) {
				return err
			}
		}
	}
	return nil
}

// watchDue wakes nodes at their due times, with one timer for all.
func (s *Service) watchDue(ctx context.Context) {
	poll := lonePoll
	if _, shared := s.store.(Watcher); shared {
		poll = sharedPoll
	}
	failing, starting := false, true
	for ctx.Err() == nil {
		s.alarm.reset(poll)
		keys, wait, err := s.store.Due(ctx, dueBatch)
		if err == nil && (wait > 0 || (starting && len(keys) > 0)) {
			s.clock.ask(starting)
		}
		starting = starting && err != nil
		if err == nil && len(keys) > 0 {
			if err = s.wakeAll(ctx, keys); err == nil {
				continue
			}
		}
		if err != nil {
			if !failing && ctx.Err() == nil && !errors.Is(err, ErrClosed) {
				s.log.Warn("pubsub: due times are delayed", "error", err)
			}
			s.alarm.reset(dueRetry)
		} else if wait > 0 {
			s.alarm.within(wait)
		}
		failing = err != nil
		s.alarm.sleep(ctx)
	}
}

// wakeAll wakes nodes. Those that fail are put off, or they would stay first in line
// and keep the others from their turn.
func (s *Service) wakeAll(ctx context.Context, keys []NodeKey) error {
	failed, err := s.updateAll(ctx, keys, (*Tx).wake)
	if len(failed) > 0 {
		_, err = s.updateAll(ctx, failed, (*Tx).putOff)
	}
	return err
}

func (tx *Tx) putOff() error {
	if !tx.state.Due.IsZero() && tx.edit() {
		tx.state.Due = tx.Now().Add(dueRetry)
	}
	return nil
}

// updateAll runs fn on each node, and returns those where it failed with one of the errors.
func (s *Service) updateAll(ctx context.Context, keys []NodeKey, fn func(*Tx) error) (failed []NodeKey, failure error) {
	jobs := make([]*job, len(keys))
	for i, key := range keys {
		jobs[i] = newUpdate(opDue, key, fn)
		if err := s.submit(ctx, jobs[i], 0); err != nil {
			return nil, err
		}
	}
	for i, j := range jobs {
		if err := j.wait(ctx); err != nil {
			failed, failure = append(failed, keys[i]), err
		}
	}
	return failed, failure
}

// alarm is a time that anyone may bring forward while one goroutine sleeps on it.
type alarm struct {
	mu    sync.Mutex
	at    time.Time
	moved chan struct{}
}

func newAlarm() *alarm { return &alarm{moved: make(chan struct{}, 1)} }

func (a *alarm) reset(d time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.at = time.Now().Add(d)
}

func (a *alarm) within(d time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if at := time.Now().Add(d); at.Before(a.at) {
		a.at = at
		select {
		case a.moved <- struct{}{}:
		default:
		}
	}
}

func (a *alarm) sleep(ctx context.Context) {
	for {
		a.mu.Lock()
		left := time.Until(a.at)
		a.mu.Unlock()
		select {
		case <-a.moved:
		case <-time.After(left):
			return
		case <-ctx.Done():
			return
		}
	}
}
