// Package ledger keeps a queue's records in its node: the lock of each job, an index of
// the jobs by state, and a ring of the workers that have room. It decides which job goes
// next and to whom, at a cost that does not grow with the backlog. It knows no XEP: how
// a lock moves, who may see a job and what a worker is told are its [Rules].
package ledger

import (
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Rules are what a ledger leaves to its user. Only Choose may be nil.
type Rules struct {
	// Credit is the most jobs that a subscriber takes at once.
	Credit func(sub pubsub.Subscription) int
	// Admits says whether a worker has access to the queue. Approved says that it is
	// subscribed, or was approved and left of its own accord.
	Admits func(tx *pubsub.Tx, worker wire.JID, approved bool) bool
	// Unsteady says whether the answers of Admits and Sees can change unannounced.
	Unsteady func(tx *pubsub.Tx) bool
	// Sees says whether a worker with access may have a job. If it refuses a job that it
	// would allow without its label, it refuses that worker all with that label.
	Sees func(tx *pubsub.Tx, worker wire.JID, it pubsub.Item) bool
	// Choose returns the index of the candidate that gets a job, in place of the first.
	Choose func(tx *pubsub.Tx, it pubsub.Item, candidates []Candidate) int

	// Grant returns a waiting job's lock as held by a worker.
	Grant func(tx *pubsub.Tx, l Lock, worker wire.JID) Lock
	// Lapse returns what becomes of a lock or a delay whose time is up.
	Lapse func(tx *pubsub.Tx, l Lock) Lock
	// Release returns what becomes of a lock whose holder has gone.
	Release func(tx *pubsub.Tx, l Lock) Lock

	// Delivered tells a job's new holder, and Revoked one whose lock has ended.
	Delivered func(tx *pubsub.Tx, j Job, it pubsub.Item)
	Revoked   func(tx *pubsub.Tx, j Job)
}

// Candidate is a worker that has room for a job.
type Candidate struct {
	JID          wire.JID
	Held, Credit int
}

// Ledger is a queue's records, for the length of one hook.
//
// It must be saved before a call of [pubsub.Tx.Change], whose hooks open their own.
type Ledger struct {
	head
	tx     *pubsub.Tx
	rules  *Rules
	opened head
	loaded map[wire.JID]*loadedWorker
	steps  int  // see enough
	broken bool // it has met damage
}

// Open returns a node's ledger, which is empty if it has none.
func Open(tx *pubsub.Tx, rules *Rules) *Ledger {
	return (&Ledger{tx: tx, rules: rules}).readHead() // apart, so that this is inlined and the ledger stays on the stack
}

//go:noinline
func (l *Ledger) readHead() *Ledger {
	if !l.read(spaceHead, keyHead, &l.head) {
		l.head = head{}
	}
	l.opened = l.head
	return l
}

// read says whether there is a sound record. If not, r may be half filled.
func (l *Ledger) read(space, key string, r record) bool {
	value, ok := l.tx.Buffer(space).Get(key)
	return ok && l.sound(decode(value, r, l.turn), space, key)
}

// Save writes what has changed, and notes that the records match the node.
func (l *Ledger) Save() error {
	if l.broken {
		l.rebuild()
	}
	l.saveWorkers()
	l.planReview()
	if l.Working() {
		l.wakeAt(l.tx.Now())
	}
	l.revision, l.subscriptions = l.tx.Revision(), l.tx.SubscriptionsVersion()
	if !l.Busy() && l.fresh() == 0 {
		l.cursor = l.revision
	}
	if l.head != l.opened {
		l.tx.Buffer(spaceHead).Put(keyHead, encode(&l.head))
		l.opened = l.head
	}
	// Each time, because a service without this extension forgets the wake-up.
	if !l.alarm.IsZero() {
		l.tx.WakeAt(l.alarm)
	}
	return nil
}

func (l *Ledger) wakeAt(t time.Time) {
	if l.alarm.IsZero() || t.Before(l.alarm) {
		l.alarm = t
	}
}

// fresh counts the jobs that have no record.
func (l *Ledger) fresh() int {
	n := l.tx.Len()
	for _, recorded := range l.jobs {
		n -= recorded
	}
	return n
}

func (l *Ledger) waiting() int { return l.fresh() + l.jobs[Waiting] }

// Advance goes on with the chores, ends some of the locks and delays that are due,
// and sets the alarm for the rest.
func (l *Ledger) Advance() {
	now, steps := l.tx.Now(), 0
	l.alarm = time.Time{}
	if l.Work(); l.Busy() {
		return
	}
	l.reviewIfDue()
	// ripe counts a step, or else sets the alarm.
	ripe := func(t time.Time) bool {
		if steps++; t.After(now) || steps > maxSteps {
			l.wakeAt(t)
			return false
		}
		return true
	}
	// advanceAll returns when the first job that it leaves is due, or zero.
	advanceAll := func(prefix string) time.Time {
		for j := range l.indexed(pubsub.Prefix(prefix)) {
			if !ripe(j.Until) {
				return j.Until
			}
			l.Move(j, l.rules.Lapse(l.tx, j.Lock))
		}
		return time.Time{}
	}

	for _, holder := range l.tx.Space(spaceIndex).Scan(pubsub.Prefix(indexWatch)) {
		jid, err := wire.AsRouted.ParseJID(holder)
		if !l.sound(err, spaceIndex, holder) || !ripe(l.worker(jid).watch) {
			break
		}
		l.worker(jid).watch = advanceAll(heldKey(jid))
	}
	advanceAll(indexDelayed)
}
