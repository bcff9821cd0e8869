package ledger

import (
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
)

// Sync brings the records in line with changes that the extension did not see: those
// made by a service without the extension, and new rules of who sees what.
func (l *Ledger) Sync() *Ledger {
	revised, resubscribed := l.revision != l.tx.Revision(), l.subscriptions != l.tx.SubscriptionsVersion()
	if revised || resubscribed {
		l.catchUp(revised && !l.onlyReset(), resubscribed)
	}
	return l
}

// onlyReset says whether all that the ledger has missed is a [pubsub.Tx.ResetHistory],
// which leaves the items as they were.
func (l *Ledger) onlyReset() bool {
	revision := l.tx.Revision()
	return revision == l.revision+1 && revision == l.tx.Horizon() && l.tx.Len() > 0
}

// Begin is [Ledger.Sync] for a node that becomes a queue, perhaps before [Ledger.Drop] has finished.
func (l *Ledger) Begin() *Ledger {
	l.cancel(choreRetire)
	l.catchUp(true, true)
	return l
}

func (l *Ledger) catchUp(jobs, workers bool) {
	if jobs {
		l.start(chore{kind: choreReconcile})
	}
	if workers {
		l.start(chore{kind: choreEnrol})
		l.start(chore{kind: choreDismiss})
	}
	l.Review()
	l.wakeAt(l.tx.Now())
}

// Clear ends every lock and drops every job's record.
func (l *Ledger) Clear() { l.start(chore{kind: choreReconcile, upTo: l.tx.Revision()}) }

func (l *Ledger) reconcile(c *chore) bool {
	for id, value := range l.tx.Buffer(spaceJobs).Scan(c.rest(pubsub.RecordQuery{})) {
		j := Job{ID: id}
		if l.enough() || !l.sound(decode(value, &j, l.turn), spaceJobs, id) {
			return false
		}
		if c.after = id; j.Revision > c.upTo {
			if it, _ := l.tx.Item(id); it.Revision == j.Revision {
				continue
			}
		}
		l.Revoke(j)
		l.Forget(j)
	}
	if c.upTo != 0 {
		l.cursor, l.reviewAt = 0, time.Time{}
	}
	return true
}

// Drop is Clear for a node that stops being a queue. It keeps only what [Resource]
// returns, and leaves nothing to save. Call [Ledger.WindDown] at each later wake-up.
func (l *Ledger) Drop() error {
	l.cancel(choreEnrol)
	l.Clear()
	l.start(chore{kind: choreRetire})
	return l.WindDown()
}

// WindDown goes on with [Ledger.Drop].
func (l *Ledger) WindDown() error {
	if l.Work(); l.Working() && !l.broken {
		return l.Save()
	}
	if l.broken {
		l.loaded = nil
		l.tx.Space(spaceIndex).DeleteRange("", "")
		for _, space := range []string{spaceJobs, spaceWorkers, spaceChores} {
			l.tx.Buffer(space).Clear()
		}
	}
	l.saveWorkers()
	l.tx.Buffer(spaceHead).Delete(keyHead)
	return nil
}

// Abandon is for a node that is being deleted with its records. There will be no later turn,
// so only as many holders are told as this one allows.
func (l *Ledger) Abandon() error {
	for j := range l.indexed(pubsub.Prefix(indexHeld)) {
		if l.enough() {
			break
		}
		l.Revoke(j)
	}
	return nil
}
