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
func (l *Ledger) Review() { l.review(l.allWorkers(), true) }

// ReviewEntity is [Ledger.Review] for a change that concerns one bare JID and its resources.
func (l *Ledger) ReviewEntity(bare wire.JID) {
	l.review(append(l.selectWorkers(pubsub.Prefix(bare.String()+"/")), l.worker(bare)), true)
}

func (l *Ledger) review(workers []*worker, locks bool) {
	for _, w := range workers {
		if w.passed = 0; l.aside > 0 && !w.next.IsZero() {
			l.looking = l.turn
		}
		if locks {
			l.reviewLocks(w)
		}
	}
}

// reviewLocks says whether it ended any. The job has not failed, so it waits again at once.
func (l *Ledger) reviewLocks(w *worker) (ended bool) {
	if w.held == 0 {
		return false
	}
	admitted := l.admits(w)
	for j := range l.Held(w.jid) {
		if admitted {
			if it, _ := l.tx.Item(j.ID); l.rules.Sees(l.tx, w.jid, it) {
				continue
			}
		}
		to := j.Lock
		to.State, to.Until, ended = Waiting, time.Time{}, true
		l.Move(j, to)
	}
	return ended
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
			l.review(l.allWorkers(), unsteady)
		}
	}
}
