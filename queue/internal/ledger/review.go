package ledger

import (
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// reviewInterval is the longest that a change of access goes unnoticed where nothing
// announces it. That includes a restart, which wakes no node by itself.
const reviewInterval = 10 * time.Second

func (l *Ledger) admits(w *worker) bool { return l.rules.Admits(l.tx, w.jid, !w.unapproved) }

// Admits says whether a worker still has access to the queue.
func (l *Ledger) Admits(worker wire.JID) bool { return l.admits(l.worker(worker)) }

// Review follows a change in who may have which job. It ends the locks that their holders
// may no longer have, and lets the workers look again at the jobs that were set aside.
//
// Whatever that leaves for later turns, a request must ask about its sender's access itself.
func (l *Ledger) Review() { l.start(chore{kind: choreReview, locks: true}) }

// ReviewEntity is [Ledger.Review] for a change that concerns one bare JID and its resources.
func (l *Ledger) ReviewEntity(bare wire.JID) {
	l.start(chore{kind: choreReview, subject: bare, locks: true})
	l.review(l.worker(bare), true)
}

func (l *Ledger) review(w *worker, locks bool) {
	if w.passed = 0; l.aside > 0 && !w.next.IsZero() {
		l.looking = l.turn
	}
	if locks && w.held > 0 {
		l.start(chore{kind: choreLocks, subject: w.jid})
	}
}

// endLocks ends those that a worker may no longer have. The job has not failed, so it waits
// again at once.
func (l *Ledger) endLocks(c *chore) bool {
	admitted := l.Admits(c.subject)
	for j := range l.indexed(c.rest(pubsub.Prefix(heldKey(c.subject)))) {
		if l.enough() {
			return false
		}
		if c.after = j.indexKey(); admitted {
			if it, _ := l.tx.Item(j.ID); l.rules.Sees(l.tx, c.subject, it) {
				continue
			}
		}
		to := j.Lock
		to.State, to.Until = Waiting, time.Time{}
		l.Move(j, to)
	}
	return true
}

// planReview keeps a wake-up ahead for as long as a change of access would matter.
func (l *Ledger) planReview() {
	if l.reviewAt.IsZero() && (l.aside > 0 || l.jobs[Locked] > 0) {
		l.reviewAt = l.tx.Now().Add(reviewInterval)
		l.wakeAt(l.reviewAt)
	}
}

// reviewIfDue is for a wake-up.
func (l *Ledger) reviewIfDue() {
	switch {
	case l.reviewAt.IsZero():
	case l.reviewAt.After(l.tx.Now()):
		l.wakeAt(l.reviewAt)
	default:
		l.reviewAt = time.Time{}
		if unsteady := l.rules.Unsteady(l.tx); unsteady || l.aside > 0 {
			l.start(chore{kind: choreReview, locks: unsteady})
		}
	}
}
