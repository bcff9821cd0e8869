package pubsub

import (
	"context"
	"sync/atomic"
	"time"
)

// A deadline that was set while the clock ran ahead lies too far off once the clock is put
// right. So a node with a due time remembers the latest time at which it was written. If
// that is in the future, the node is due at once: at its next write, or when the service
// has seen the clock go back and looks for such nodes.

// clockSlack is how far the clock may go back without notice, in seconds.
const clockSlack = 1

// ClockWentBack says whether the node has a due time, and was written at a time that is
// yet to come. Its [Extension.Due] hooks are then run early, and should bring forward the
// deadlines that they counted from [Tx.Now]. After that it is false again.
func (tx *Tx) ClockWentBack() bool { return int64(tx.state.Clock) > tx.Now().Unix()+clockSlack }

// noteClock is the last thing done to a node before it is saved.
func (tx *Tx) noteClock() {
	switch s := &tx.state; {
	case s.Due.IsZero():
		s.Clock = 0
	case !tx.ClockWentBack():
		s.Clock = max(s.Clock, uint64(max(tx.Now().Unix(), 0)))
	case s.Due.After(tx.Now().Add(dueRetry)): // and was not just put off
		s.Due = tx.Now()
	}
}

// born is when an item's life began. One that is stamped with a time to come would hold up
// the expiry of all later ones, so it counts from when that was noticed.
func (tx *Tx) born(it Item) time.Time {
	if noticed := time.UnixMicro(int64(tx.state.Restamped)); it.Revision <= tx.state.RestampedUpTo && it.Published.After(noticed) {
		return noticed
	}
	return it.Published
}

// restamp has the items that are stamped with a time to come count as published now.
func (tx *Tx) restamp() {
	if tx.edit() {
		tx.state.Restamped, tx.state.RestampedUpTo = uint64(max(tx.Now().UnixMicro(), 0)), tx.Revision()
	}
}

// clockWatch is what a service knows of its store's clock.
type clockWatch struct {
	latest atomic.Int64 // its highest reading, in seconds
	check  chan bool    // true asks for a look at the nodes even if it has not gone back
}

// ask has the clock checked, unless that is about to happen.
func (c *clockWatch) ask(look bool) {
	select {
	case c.check <- look:
	default:
	}
}

func (c *clockWatch) note(now time.Time) {
	for at, old := now.Unix(), c.latest.Load(); at > old && !c.latest.CompareAndSwap(old, at); old = c.latest.Load() {
	}
}

// watchClock serves [clockWatch.ask], beside the due times that are sound.
func (s *Service) watchClock(ctx context.Context) {
	for look := false; ; {
		select {
		case asked := <-s.clock.check:
			look = look || asked
		case <-ctx.Done():
			return
		}
		if s.checkClock(ctx, look) == nil { // a failing store is logged with the due times
			look = false
		}
		select {
		case <-time.After(dueRetry):
		case <-ctx.Done():
		}
	}
}

// checkClock wakes the nodes whose due times were set by a clock that ran ahead. It looks
// for them if the clock has gone back since the last call, or if it is told to.
func (s *Service) checkClock(ctx context.Context, look bool) error {
	latest := s.clock.latest.Load() // before the clock is read, so that no delay passes for a step
	var now time.Time
	if err := s.store.View(ctx, func(stx StoreTx) error { now = stx.Now(); return nil }); err != nil {
		return err
	}
	if !look && latest <= now.Unix()+clockSlack {
		s.clock.note(now)
		return nil
	}
	if !look {
		s.log.Warn("pubsub: the clock was set back", "by", time.Duration(latest-now.Unix())*time.Second)
	}
	for after := (NodeKey{}); ; {
		keys, err := s.store.Keys(ctx, after, maxBatch)
		if err == nil && len(keys) == 0 {
			s.clock.latest.Store(now.Unix())
			return nil
		}
		if err == nil {
			after = keys[len(keys)-1]
			err = s.wakeAhead(ctx, keys)
		}
		if err != nil {
			return err
		}
	}
}

func (s *Service) wakeAhead(ctx context.Context, keys []NodeKey) error {
	var ahead []NodeKey
	err := s.store.View(ctx, func(stx StoreTx) error {
		b := s.newBatch(stx, func(NodeKey) bool { return false }, false)
		b.job = new(job)
		for _, key := range keys {
			if b.err = nil; b.open(key).ClockWentBack() { // a node that cannot be read must not stop the others
				ahead = append(ahead, key)
			}
		}
		return nil
	})
	if err == nil {
		_, err = s.updateAll(ctx, ahead, func(tx *Tx) error { tx.WakeAt(tx.Now()); return nil })
	}
	return err
}
