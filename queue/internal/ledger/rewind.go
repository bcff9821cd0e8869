package ledger

import (
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
)

// Rewind brings each lock and delay forward to the time that latest gives for it, unless
// that is zero. Call it when the clock has gone back.
func (l *Ledger) Rewind(latest func(Lock) time.Time) {
	for _, index := range []string{indexHeld, indexDelayed} {
		for _, j := range slices.Collect(l.indexed(pubsub.Prefix(index))) {
			if lock, until := j.Lock, latest(j.Lock); !until.IsZero() && until.Before(j.Until) {
				lock.Until = until
				l.MoveQuietly(j, lock)
			}
		}
	}
	l.reviewAt = time.Time{} // Save plans another
	l.saveWorkers()          // so that Advance finds their timers
}
