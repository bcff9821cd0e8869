package ledger

import (
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Whatever walks all jobs or all workers is a chore. It starts at once, and if the turn ends
// first it is stored with its place, and goes on in wake-ups.

// choreKind says what a chore does. The values are stored, and chores are done in their order.
type choreKind byte

const (
	// Until these are done the records do not match the node, and the ledger is [Ledger.Busy].
	choreReconcile choreKind = 'a' // forget the jobs whose items have gone
	choreEnrol     choreKind = 'b' // give each subscriber its credit
	choreDismiss   choreKind = 'c' // dismiss the workers that have no subscription
	choreRetire    choreKind = 'd' // take all credit away

	choreRelease choreKind = 'r' // release the jobs of a worker that has gone
	choreLocks   choreKind = 's' // end the locks that a worker may no longer have
	choreReview  choreKind = 't' // review an entity's resources, or all workers
)

func (k choreKind) blocks() bool { return k < choreRelease }

// chore is a walk that has not ended.
type chore struct {
	kind    choreKind
	subject wire.JID // with kind, the key

	after string // the last key that it has dealt with
	again bool   // it was asked for anew on the way, so another pass follows
	upTo  uint64 // choreReconcile forgets every job up to this revision
	locks bool   // choreReview looks at the workers' locks
}

func (c *chore) key() string { return string(c.kind) + c.subject.String() }

func (c *chore) code(to *codec) {
	to.jid(&c.subject)
	to.text(&c.after)
	to.bool(&c.again)
	to.word(&c.upTo)
	to.bool(&c.locks)
}

// rest narrows a query to what the chore has yet to deal with.
func (c *chore) rest(q pubsub.RecordQuery) pubsub.RecordQuery {
	if c.after != "" {
		q.From = c.after + "\x00"
	}
	return q
}

// leastSteps is how far a hook gets even if others have used up the turn.
const leastSteps = 16

// enough counts a step of a walk, and says whether it is one too many for this turn.
func (l *Ledger) enough() bool {
	l.steps++
	return l.broken || (l.steps > leastSteps && l.tx.Spent())
}

// Busy says whether the records have yet to catch up with the node. No job is handed out or
// timed out meanwhile, and the counts and locks are not to be relied on.
func (l *Ledger) Busy() bool { return l.blocking > 0 }

// Working says whether [Ledger.Work] has anything to do.
func (l *Ledger) Working() bool { return l.chores > 0 }

// start does a chore, or as much as the turn allows.
func (l *Ledger) start(c chore) {
	if old := (chore{kind: c.kind}); l.Working() && l.read(spaceChores, c.key(), &old) {
		old.again, old.upTo, old.locks = old.after != "", max(old.upTo, c.upTo), old.locks || c.locks
		l.store(&old, 0)
	} else if !l.do(&c) {
		l.store(&c, +1)
	}
}

// store writes a chore: a new one for n = +1. For n = -1 it removes it.
func (l *Ledger) store(c *chore, n int) {
	if l.chores += n; c.kind.blocks() {
		l.blocking += n
	}
	if n < 0 {
		l.tx.Buffer(spaceChores).Delete(c.key())
	} else {
		l.tx.Buffer(spaceChores).Put(c.key(), encode(c))
	}
}

func (l *Ledger) cancel(kind choreKind) {
	if c := (chore{kind: kind}); l.Working() && l.read(spaceChores, c.key(), &c) {
		l.store(&c, -1)
	}
}

// Work goes on with what earlier turns have left undone.
func (l *Ledger) Work() {
	for l.Working() && !l.enough() {
		var c chore
		for key, value := range l.tx.Buffer(spaceChores).Scan(pubsub.RecordQuery{Limit: 1}) {
			c.kind = choreKind(key[0])
			l.sound(decode(value, &c, wire.JID{}), spaceChores, key)
		}
		switch {
		case !l.do(&c):
			l.store(&c, 0)
			return
		case c.again:
			c.after, c.again = "", false
			l.store(&c, 0)
		default:
			l.store(&c, -1)
		}
	}
}

// do says whether it has finished a chore's pass.
func (l *Ledger) do(c *chore) bool {
	switch c.kind {
	case choreReconcile:
		return l.reconcile(c)
	case choreEnrol:
		return l.enrolAll(c)
	case choreDismiss:
		return l.eachWorker(c, l.dismissUnsubscribed)
	case choreRetire:
		return l.eachWorker(c, l.retire)
	case choreRelease:
		return l.release(l.worker(c.subject))
	case choreLocks:
		return l.endLocks(c)
	case choreReview:
		return l.eachWorker(c, func(w *worker) { l.review(w, c.locks) })
	}
	l.damaged("record of its unfinished work is damaged")
	return false
}
