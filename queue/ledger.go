package queue

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// ledger is a queue's records, for the length of one hook. Every change to a job goes
// through file and unfile, which keep the index, the counts and the workers in step.
//
// It must be saved before a call of [pubsub.Tx.Change], whose hooks open their own.
type ledger struct {
	head
	tx     *pubsub.Tx
	opened head
	loaded map[wire.JID]*loadedWorker
	err    error // the first
}

func isQueue(tx *pubsub.Tx) bool { return tx.Config().Values.Bool(FieldQueue) }

func openLedger(tx *pubsub.Tx) *ledger {
	l := &ledger{tx: tx}
	l.readHead() // apart, so that this is inlined and l stays on the stack
	return l
}

func (l *ledger) readHead() {
	l.read(spaceHead, keyHead, &l.head)
	l.opened = l.head
}

func (l *ledger) policy() Policy {
	values := l.tx.Config().Values
	return Policy{
		LockTimeout: time.Duration(values.Int(FieldLockTimeout)) * time.Second,
		MaxAttempts: int(values.Int(FieldMaxAttempts)),
		RetryDelay:  time.Duration(values.Int(FieldRetryDelay)) * time.Second,
	}
}

func (l *ledger) read(space, key string, r record) bool {
	value, ok := l.tx.Buffer(space).Get(key)
	return ok && l.check(decode(value, r, l.turn))
}

func (l *ledger) check(err error) bool {
	l.err = cmp.Or(l.err, err)
	return err == nil
}

// save writes what has changed, and notes that the records match the node.
func (l *ledger) save() error {
	if l.err != nil {
		return l.err
	}
	l.saveWorkers()
	l.revision, l.subscriptions = l.tx.Revision(), l.tx.SubscriptionsVersion()
	if l.fresh() == 0 {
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

// sync brings the records in line with changes that the extension did not see: those
// made before the node was a queue, or by a service without the extension.
func (l *ledger) sync() *ledger {
	if l.revision != l.tx.Revision() {
		for id := range l.tx.Buffer(spaceJobs).Scan(pubsub.RecordQuery{}) {
			j, _ := l.job(id)
			if it, _ := l.tx.Item(id); it.Revision != j.revision {
				l.revoke(j)
				l.forget(j)
			}
		}
		l.wakeAt(l.tx.Now())
	}
	if l.subscriptions != l.tx.SubscriptionsVersion() {
		l.enrolAll()
		l.wakeAt(l.tx.Now())
	}
	return l
}

func (l *ledger) wakeAt(t time.Time) {
	if l.alarm.IsZero() || t.Before(l.alarm) {
		l.alarm = t
	}
}

// fresh counts the jobs that have no record.
func (l *ledger) fresh() int {
	n := l.tx.Len()
	for _, recorded := range l.jobs {
		n -= recorded
	}
	return n
}

func (l *ledger) waiting() int { return l.fresh() + l.jobs[Waiting] }

// job returns an id's record, or else a new job.
func (l *ledger) job(id string) (_ job, recorded bool) {
	j := job{id: id}
	recorded = l.read(spaceJobs, id, &j)
	return j, recorded
}

// indexed yields the jobs that q selects in the index.
func (l *ledger) indexed(q pubsub.RecordQuery) iter.Seq[job] {
	return func(yield func(job) bool) { l.scanIndex(q, yield) }
}

func (l *ledger) scanIndex(q pubsub.RecordQuery, yield func(job) bool) {
	for _, id := range l.tx.Space(spaceIndex).Scan(q) {
		j, ok := l.job(id)
		if !ok {
			l.check(errDamaged)
		}
		if !ok || !yield(j) {
			return
		}
	}
}

func first(prefix string, n int) pubsub.RecordQuery {
	q := pubsub.Prefix(prefix)
	q.Limit = n
	return q
}

// file records a job that has no record, or whose record was unfiled.
func (l *ledger) file(j job) {
	l.tx.Buffer(spaceJobs).Put(j.id, encode(&j))
	l.index(j)
}

// index is file for a job whose record is written.
func (l *ledger) index(j job) {
	l.tx.Space(spaceIndex).Put(j.indexKey(), j.id)
	l.count(j, +1)
	if !j.Until.IsZero() {
		l.wakeAt(j.Until)
	}
}

// unfile undoes file, except for the record itself. It does nothing for a new job.
func (l *ledger) unfile(j job) {
	if j.revision == 0 {
		return
	}
	l.tx.Space(spaceIndex).Delete(j.indexKey())
	l.count(j, -1)
}

func (l *ledger) count(j job, n int) {
	l.jobs[j.State] += n
	if j.State == Locked {
		w := l.worker(j.Holder())
		if w.held += n; n > 0 && (w.watch.IsZero() || j.Until.Before(w.watch)) {
			w.watch = j.Until
		}
		l.seat(w)
	}
}

// move gives a recorded job a new lock, and tells a holder that loses it.
func (l *ledger) move(j job, to Lock) {
	if to.State != Locked {
		l.revoke(j)
	}
	l.moveQuietly(j, to)
}

func (l *ledger) moveQuietly(j job, to Lock) {
	l.unfile(j)
	l.file(job{j.id, j.revision, to})
}

func (l *ledger) forget(j job) {
	l.unfile(j)
	l.tx.Buffer(spaceJobs).Delete(j.id)
}

// revoke tells the holder of a job, if there is one, that its lock has ended.
func (l *ledger) revoke(j job) {
	if j.State == Locked {
		n := Notice{Kind: Unlocked, Node: l.tx.Key().Node, Item: client.Item{ID: j.id}, Attempt: j.Attempt}
		l.tx.Notify([]wire.JID{j.Holder()}, n.Payload()...)
	}
}

// announce tells the holder of a job that it was delivered or deleted.
func (l *ledger) announce(j job, c *pubsub.Change, timeout time.Duration) {
	l.tx.Notify([]wire.JID{j.Holder()}, append(l.tx.Event(c), attemptElement(j.Attempt, timeout))...)
}

// published takes in new items. One that replaces a job starts afresh, except that
// its attempt numbers go on.
func (l *ledger) published(items []pubsub.Item, notBefore time.Time) {
	for _, it := range items {
		old, recorded := l.job(it.ID)
		lock := old.Revive()
		if notBefore.After(l.tx.Now()) {
			lock.State, lock.Until = Delayed, notBefore
		}
		if (recorded || lock.State == Delayed) && old.revision != it.Revision {
			l.unfile(old)
			l.file(job{it.ID, it.Revision, lock})
		}
	}
}

// removed lets go of items. A holder gets a retract event only for its own delete, so
// that it can take the event for a confirmation.
func (l *ledger) removed(c *pubsub.Change) {
	for i, it := range c.Items {
		j, recorded := l.job(it.ID)
		if !recorded {
			continue
		}
		if c.Kind == pubsub.Retract && j.HeldBy(c.Actor) {
			one := c
			if len(c.Items) > 1 {
				one = new(*c)
				one.Items = slices.Clip(c.Items[i : i+1])
			}
			l.announce(j, one, 0)
		} else {
			l.revoke(j)
		}
		l.forget(j)
	}
}

// clear ends every lock and drops every job's record.
func (l *ledger) clear() {
	for j := range l.indexed(pubsub.Prefix(indexHeld)) {
		l.revoke(j)
		l.count(j, -1)
	}
	l.saveWorkers() // so that none counts on a timer in the old index
	l.tx.Buffer(spaceJobs).Clear()
	l.tx.Space(spaceIndex).DeleteRange("", "")
	l.jobs, l.cursor, l.alarm = [Parked + 1]int{}, 0, time.Time{}
}

// drop is clear for a node that stops being a queue. It leaves nothing to save.
func (l *ledger) drop() error {
	l.clear()
	l.tx.Buffer(spaceWorkers).Clear()
	l.tx.Buffer(spaceHead).Clear()
	return l.err
}

// advance ends some of the locks and delays that are due, and sets the alarm for the rest.
func (l *ledger) advance() {
	now, steps := l.tx.Now(), 0
	l.alarm = time.Time{}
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
			l.move(j, l.policy().Advance(j.Lock, now))
		}
		return time.Time{}
	}

	for _, holder := range l.tx.Space(spaceIndex).Scan(pubsub.Prefix(indexWatch)) {
		jid, err := wire.ParseJID(holder)
		if !l.check(err) || !ripe(l.worker(jid).watch) {
			break
		}
		l.worker(jid).watch = advanceAll(heldKey(jid))
	}
	advanceAll(indexDelayed)
}
