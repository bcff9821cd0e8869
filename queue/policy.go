package queue

import (
	"cmp"
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// DefaultLockTimeout is the lock time-out of a [Policy] that sets none.
	DefaultLockTimeout = 30 * time.Second

	maxRetryDelay = time.Hour
	maxHolders    = 32
)

// State says where a job is.
type State int

// The states of a job. Their numbers are stored.
const (
	Waiting State = iota // for a worker with room
	Delayed              // until a time
	Locked               // by a worker, until a time
	Parked               // until the owner acts
)

// Lock is what a queue knows of one job. The zero value is a new job, waiting.
type Lock struct {
	// State says where the job is.
	State State
	// Until is when the state [Delayed] or [Locked] ends.
	Until time.Time
	// Attempt counts the job's deliveries. It never goes back, so it names a delivery.
	Attempt int
	// Failures counts the locks that ended without a delete, since the last revival.
	Failures int
	// Holders are the last 32 workers to which the job was delivered, latest last.
	Holders []wire.JID
}

// Holder returns the worker that holds the job or last held it, or the zero JID.
func (l Lock) Holder() wire.JID {
	if len(l.Holders) == 0 {
		return wire.JID{}
	}
	return l.Holders[len(l.Holders)-1]
}

// HeldBy says whether the job is locked by sender or by sender's bare JID.
func (l Lock) HeldBy(sender wire.JID) bool { return l.State == Locked && speaksFor(sender, l.Holder()) }

func speaksFor(sender, worker wire.JID) bool { return worker == sender || worker == sender.Bare() }

// Revive returns the job waiting, with its failures forgotten.
func (l Lock) Revive() Lock { return Lock{Attempt: l.Attempt, Holders: l.Holders} }

// Members tells [Lock.Judge] who is who on a node. It is asked only about a sender
// that does not hold the lock.
type Members interface {
	// Subscribed says whether the JID or its bare JID is subscribed.
	Subscribed(wire.JID) (bool, error)
	// Owner says whether the JID owns the node.
	Owner(wire.JID) (bool, error)
}

// Judge returns nil if sender may apply verb to the job, and otherwise a
// [*wire.Error], or the error of m as it is. Attempt is the number that the request
// quotes, or zero.
func (l Lock) Judge(verb Verb, sender wire.JID, attempt int, m Members) error {
	if verb == Revive || verb == Cancel {
		switch owner, err := m.Owner(sender); {
		case err != nil:
			return err
		case !owner:
			return errNotOwner()
		case l.State == Locked:
			return errLocked()
		}
		return nil
	}
	switch {
	case l.HeldBy(sender) && (attempt == 0 || attempt == l.Attempt):
		return nil
	case slices.ContainsFunc(l.Holders, func(h wire.JID) bool { return speaksFor(sender, h) }):
		return wire.NewError(wire.Wait, wire.UnexpectedRequest, "that lock of yours has ended")
	case l.State == Locked:
		if subscribed, err := m.Subscribed(sender); err != nil {
			return err
		} else if subscribed {
			return errLocked()
		}
	case verb != Extend && attempt == 0:
		if owner, err := m.Owner(sender); owner || err != nil {
			return err
		}
	}
	return errNotDelivered()
}

func errNotDelivered() *wire.Error {
	return wire.NewError(wire.Auth, wire.Forbidden, "the job was not delivered to you")
}

func errLocked() *wire.Error {
	return wire.NewError(wire.Cancel, wire.Conflict, "a worker holds the job", wire.New(wire.NSPubSubX, "locked"))
}

func errNotOwner() *wire.Error {
	return wire.NewError(wire.Auth, wire.Forbidden, "only the queue's owner may do that")
}

// Policy is a queue's settings, and the rules by which they move a [Lock]. The zero
// value retries a job at once and for ever.
type Policy struct {
	// LockTimeout is how long a lock lasts unless it is extended; zero means
	// [DefaultLockTimeout].
	LockTimeout time.Duration
	// MaxAttempts is after how many failures a job is parked; zero means never.
	MaxAttempts int
	// RetryDelay is the pause after a job's first failure. It doubles with each
	// further one, up to an hour or to its own value if that is longer.
	RetryDelay time.Duration
}

func (p Policy) lockTimeout() time.Duration { return cmp.Or(p.LockTimeout, DefaultLockTimeout) }

// Grant returns a waiting job locked by a worker, as its next attempt.
func (p Policy) Grant(l Lock, worker wire.JID, now time.Time) Lock {
	holders := append(slices.DeleteFunc(slices.Clone(l.Holders), func(h wire.JID) bool { return h == worker }), worker)
	l.Holders = holders[max(0, len(holders)-maxHolders):]
	l.State = Locked
	l.Attempt++
	return p.Extend(l, now)
}

// Extend returns a locked job with the whole time-out ahead of it.
func (p Policy) Extend(l Lock, now time.Time) Lock {
	l.Until = now.Add(p.lockTimeout())
	return l
}

// Release returns a locked job after a failure: an unlock, a time-out or the loss of
// its worker. It is then parked, delayed or waiting.
func (p Policy) Release(l Lock, now time.Time) Lock {
	l.Failures++
	l.State, l.Until = Waiting, time.Time{}
	switch {
	case p.MaxAttempts > 0 && l.Failures >= p.MaxAttempts:
		l.State = Parked
	case p.RetryDelay > 0:
		delay := p.RetryDelay
		for n := 1; n < l.Failures && delay < maxRetryDelay; n++ {
			delay = min(2*delay, maxRetryDelay)
		}
		l.State, l.Until = Delayed, now.Add(delay)
	}
	return l
}

// Advance returns the job as it is at a time: released if its lock has timed out, and
// waiting if its delay is over.
func (p Policy) Advance(l Lock, now time.Time) Lock {
	switch {
	case l.Until.After(now):
	case l.State == Locked:
		return p.Release(l, now)
	case l.State == Delayed:
		l.State, l.Until = Waiting, time.Time{}
	}
	return l
}
