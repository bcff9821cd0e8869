package seq

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/pubsubx/pubsubx/internal/bot"
	"github.com/pubsubx/pubsubx/pubsub/client"
)

const (
	defaultInterval = time.Minute
	// gatherWait lets one sync cover a burst of pushes that the copy cannot apply.
	gatherWait = 10 * time.Millisecond
	// farewellWait bounds the unsubscribing at the end of a run.
	farewellWait = 2 * time.Second
)

// Run keeps the copy up to date until ctx or the client ends, and returns why. It
// subscribes, applies each change that is announced, and syncs when it has missed
// one, after a reconnection, and every [Mirror.Interval]. It logs and rides out every
// other failure, such as a node that does not exist yet, except [errors.ErrUnsupported]
// and a request that cannot be sent.
//
// At the end it unsubscribes the client from the node's items. If something else on
// the client needs that subscription, set [Mirror.Passive].
func (m *Mirror[T]) Run(ctx context.Context) error {
	f := follower[T]{Mirror: m, interval: cmp.Or(max(m.Interval, 0), defaultInterval), retry: backoff.NewExponentialBackOff()}
	f.retry.InitialInterval, f.retry.MaxInterval = min(f.retry.InitialInterval, f.interval), f.interval
	pushes := m.source.listen()
	defer pushes.Close()
	if !m.Passive {
		defer func() {
			farewell, cancel := context.WithTimeout(context.WithoutCancel(ctx), farewellWait)
			defer cancel()
			m.source.unsubscribe(farewell)
		}()
	}
	for {
		st, err := nextBefore(ctx, pushes, f.deadline())
		switch {
		case err == nil:
			err = f.hear(ctx, m.source.step(st))
		case errors.Is(err, errQuiet):
			err = f.refresh(ctx)
		case errors.Is(err, client.ErrReconnected):
			f.subscribed, f.due, err = false, time.Time{}, nil
		case errors.Is(err, client.ErrOverflow):
			f.miss()
			err = nil
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			return err
		}
	}
}

// follower is the state of one [Mirror.Run].
type follower[T any] struct {
	*Mirror[T]
	interval time.Duration
	retry    *backoff.ExponentialBackOff

	subscribed bool
	failing    bool
	due        time.Time // of the next poll or retry
	missed     time.Time // when to sync for a change that was missed; zero if none was
	certain    bool      // no late push can make up for it
	early      []step[T] // pushes that wait for their predecessors, in order
}

func (f *follower[T]) deadline() time.Time {
	if !f.failing && !f.missed.IsZero() && f.missed.Before(f.due) {
		return f.missed
	}
	return f.due
}

// miss has the copy synced, whatever else arrives.
func (f *follower[T]) miss() {
	f.certain = true
	f.suspect(gatherWait)
}

// suspect has the copy synced after wait, unless a late push fills the gap.
func (f *follower[T]) suspect(wait time.Duration) {
	if at := time.Now().Add(wait); f.missed.IsZero() || at.Before(f.missed) {
		f.missed = at
	}
}

// hear takes in one push, and applies all that then follow on from the copy.
func (f *follower[T]) hear(ctx context.Context, s step[T]) error {
	if err := f.acquire(ctx); err != nil {
		return err
	}
	defer f.release()
	switch {
	case s.num != 0 && s.num <= f.num:
		return nil
	case s.unsubscribed:
		f.subscribed = false
		f.miss()
		return nil
	case s.since == 0 || f.staged.More || len(f.early) >= client.DefaultBuffer:
		f.miss()
		return nil
	}
	f.early = insertStep(f.early, s)
	before := f.num
	for ; len(f.early) > 0 && f.early[0].since <= f.num; f.early = f.early[1:] {
		if next := f.early[0]; next.num > f.num {
			f.take(next)
		}
	}
	if f.num != before && !f.certain {
		f.missed = time.Time{}
	}
	if len(f.early) > 0 {
		f.suspect(reorderWait)
	}
	return nil
}

// take applies a step that follows on from the copy.
func (f *follower[T]) take(s step[T]) {
	size := len(f.entries)
	if s.evict > 0 {
		added := map[string]bool{}
		for _, c := range s.changes {
			if f.entries[c.ID] == nil {
				added[c.ID] = true
			}
		}
		size += len(added)
	}
	// The copy can evict for itself if it holds just what the node does.
	if s.evict > 0 && s.keep > 0 && size-s.evict == s.keep {
		f.apply(s.num+uint64(s.evict), s.changes, s.evict)
		return
	}
	if s.more {
		// The step may lead to a state that the set was never left in.
		f.miss()
		return
	}
	f.apply(s.num, s.changes, 0)
}

// refresh syncs, after subscribing if need be. It returns only what ends the run.
func (f *follower[T]) refresh(ctx context.Context) error {
	ctx = bot.Patient(ctx)
	var refusal error
	settled := f.subscribed
	if !f.subscribed && !f.Passive {
		// Without a subscription the polls still keep the copy right.
		refusal = f.source.subscribe(ctx)
		f.subscribed = refusal == nil
	}
	before, polling := f.Num(), f.missed.IsZero()
	f.missed, f.certain, f.early = time.Time{}, false, nil
	err := f.Sync(ctx)
	if ctx.Err() != nil || bot.Hopeless(err) {
		return err
	}
	if failure := cmp.Or(err, refusal); failure != nil {
		cmp.Or(f.Logger, slog.Default()).Warn("seq: cannot follow the set; will try again", "set", f.source.name(), "error", failure)
	}
	switch f.failing = err != nil; {
	case f.failing || refusal != nil:
		f.subscribed, f.due = f.subscribed && !bot.Answered(err), time.Now().Add(min(f.retry.NextBackOff(), f.interval))
	case settled && polling && f.Num() != before:
		// Changes came unannounced, so the subscription may be gone.
		f.subscribed, f.due = false, time.Time{}
	default:
		f.retry.Reset()
		f.due = time.Now().Add(f.interval)
	}
	return nil
}
