package ledger

import (
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// loadedWorker is a worker as it is now, and as it is stored.
type loadedWorker struct{ now, stored worker }

// worker returns a JID's worker, which Save writes back. One without a record is idle.
func (l *Ledger) worker(jid wire.JID) *worker {
	w := l.loaded[jid]
	if w == nil {
		w = &loadedWorker{now: worker{jid: jid}}
		if !l.read(spaceWorkers, jid.String(), &w.now) {
			w.now = worker{jid: jid}
		}
		w.stored = w.now
		if l.loaded == nil {
			l.loaded = map[wire.JID]*loadedWorker{}
		}
		l.loaded[jid] = w
	}
	return &w.now
}

func (l *Ledger) saveWorkers() {
	for jid, w := range l.loaded {
		if w.now.held == 0 {
			w.now.watch = time.Time{}
		}
		l.moveWatch(&w.stored, &w.now)
		switch {
		case w.now == w.stored:
		case w.now.credit == 0 && w.now.held == 0 && w.now.resource.IsZero():
			l.tx.Buffer(spaceWorkers).Delete(jid.String())
		default:
			l.tx.Buffer(spaceWorkers).Put(jid.String(), encode(&w.now))
		}
	}
	l.loaded = nil
}

func (l *Ledger) moveWatch(from, to *worker) {
	if from.watch.Equal(to.watch) {
		return
	}
	if !from.watch.IsZero() {
		l.tx.Space(spaceIndex).Delete(from.indexKey())
	}
	if !to.watch.IsZero() {
		l.tx.Space(spaceIndex).Put(to.indexKey(), to.jid.String())
	}
}

// eachWorker calls fn for the workers that a chore has yet to deal with: the resources of its
// subject, or else all. It says whether it has reached the end. Workers that were loaded
// before must not be used afterwards.
func (l *Ledger) eachWorker(c *chore, fn func(*worker)) bool {
	var q pubsub.RecordQuery
	if !c.subject.IsZero() {
		q = pubsub.Prefix(c.subject.String() + "/")
	}
	l.saveWorkers()
	for key := range l.tx.Buffer(spaceWorkers).Scan(c.rest(q)) {
		jid, err := wire.AsRouted.ParseJID(key)
		if !l.sound(err, spaceWorkers, key) || l.enough() {
			return false
		}
		fn(l.worker(jid))
		c.after = key
	}
	return true
}

func (l *Ledger) setCredit(w *worker, credit int) {
	l.workers += min(credit, 1) - min(w.credit, 1)
	w.credit = credit
	l.seat(w)
}

// Enrol gives a subscriber the credit that its subscription asks for.
func (l *Ledger) Enrol(sub pubsub.Subscription) {
	w := l.worker(sub.JID)
	w.unapproved = sub.Pending && (w.unapproved || w.credit > 0)
	l.setCredit(w, l.rules.Credit(sub))
}

// Dismiss follows the end of a subscription. Approved says that the worker's approval, if
// it had one, outlasts that. It keeps its locks if it keeps its access; ended says if not.
func (l *Ledger) Dismiss(jid wire.JID, approved bool) (ended bool) {
	w := l.worker(jid)
	w.unapproved = w.unapproved || !approved
	l.setCredit(w, 0)
	if ended = w.held > 0 && !l.admits(w); ended {
		l.start(chore{kind: choreLocks, subject: jid})
	}
	return ended
}

func (l *Ledger) enrolAll(c *chore) bool {
	after, _ := wire.AsRouted.ParseJID(c.after) // zero at the start
	for sub := range l.tx.SubscriptionsAfter(after) {
		if l.enough() {
			return false
		}
		l.Enrol(sub)
		c.after = sub.JID.String()
	}
	return true
}

func (l *Ledger) dismissUnsubscribed(w *worker) {
	if _, subscribed := l.tx.Subscription(w.jid); !subscribed {
		w.resource = wire.JID{}
		l.Dismiss(w.jid, false)
	}
}

func (l *Ledger) retire(w *worker) {
	l.setCredit(w, 0)
	w.passed, w.unapproved = 0, false
}

// Release ends the locks of a worker that has gone. It is not told, since an event would only bounce.
func (l *Ledger) Release(jid wire.JID) {
	if l.worker(jid).held > 0 {
		l.start(chore{kind: choreRelease, subject: jid})
	}
}

func (l *Ledger) release(w *worker) bool {
	w.leaving = true
	l.seat(w)
	for j := range l.Held(w.jid) {
		if l.enough() {
			return false
		}
		l.MoveQuietly(j, l.rules.Release(l.tx, j.Lock))
	}
	w.leaving = false
	l.seat(w)
	return true
}

// Resource returns the full JID that subscribed a bare one, or zero if it is not known.
func Resource(tx *pubsub.Tx, bare wire.JID) wire.JID {
	l := Ledger{tx: tx}
	return l.worker(bare).resource
}

// SetResource notes what [Resource] returns. The node need not be a queue yet, and no
// ledger may be open.
func SetResource(tx *pubsub.Tx, bare, resource wire.JID) error {
	l := Ledger{tx: tx}
	if l.worker(bare).resource = resource; !l.broken { // or the next ledger would not know
		l.saveWorkers()
	}
	return nil
}
