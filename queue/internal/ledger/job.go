package ledger

import (
	"iter"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// State says where a job is.
type State int

// The states of a job. Their numbers are stored.
const (
	Waiting State = iota
	Delayed
	Locked
	Parked
)

// Lock is the stored form of package queue's.
type Lock struct {
	State             State
	Until             time.Time
	Attempt, Failures int
	Holders           []wire.JID // latest last
}

func (l Lock) holder() wire.JID {
	if len(l.Holders) == 0 {
		return wire.JID{}
	}
	return l.Holders[len(l.Holders)-1]
}

// Job is the lock of one revision of an item.
type Job struct {
	ID string
	// Revision is zero for a job that has no record: it waits, and was never delivered.
	Revision uint64
	Lock

	list string // of a waiting job that is set aside
}

// Holder returns the worker that holds an item, or zero, and needs no ledger. Likely is
// who that may be, which spares parsing the address.
func Holder(tx *pubsub.Tx, it pubsub.Item, likely wire.JID) wire.JID {
	value, _ := tx.Buffer(spaceJobs).Get(it.ID)
	var j Job
	var last wire.JID
	c := codec{in: value, reading: true, known: likely}
	for range j.codeStart(&c) { // unlike decode, this allocates nothing
		c.jid(&last)
	}
	if c.damaged || j.State != Locked || j.Revision != it.Revision {
		return wire.JID{}
	}
	return last
}

// Job returns an id's record, or else a new job.
func (l *Ledger) Job(id string) (_ Job, recorded bool) {
	j := Job{ID: id}
	if !l.read(spaceJobs, id, &j) {
		return Job{ID: id}, false
	}
	return j, true
}

// Admit takes in an item that was just published, with the lock that it starts from.
// Old is what [Ledger.Job] has under its id.
func (l *Ledger) Admit(old Job, it pubsub.Item, lock Lock) {
	if (old.Revision != 0 || lock.State != Waiting) && old.Revision != it.Revision {
		l.Revoke(old) // it is locked only if its item has gone, and the ledger is still busy with that
		l.unfile(old)
		l.file(Job{ID: it.ID, Revision: it.Revision, Lock: lock})
	}
}

// Move gives a recorded job a new lock, and tells a holder that loses it.
func (l *Ledger) Move(j Job, to Lock) {
	if to.State != Locked {
		l.Revoke(j)
	}
	l.MoveQuietly(j, to)
}

// MoveQuietly is [Ledger.Move], but tells nobody.
func (l *Ledger) MoveQuietly(j Job, to Lock) {
	l.unfile(j)
	l.file(Job{ID: j.ID, Revision: j.Revision, Lock: to})
}

// Forget drops the record of a job whose item has gone.
func (l *Ledger) Forget(j Job) {
	l.unfile(j)
	l.tx.Buffer(spaceJobs).Delete(j.ID)
}

// Revoke tells the holder of a job, if there is one, that its lock has ended.
func (l *Ledger) Revoke(j Job) {
	if j.State == Locked {
		l.rules.Revoked(l.tx, j)
	}
}

// Held yields the jobs that a worker holds.
func (l *Ledger) Held(worker wire.JID) iter.Seq[Job] {
	return func(yield func(Job) bool) { l.scanIndex(pubsub.Prefix(heldKey(worker)), yield) }
}

// Parked yields the parked jobs above a revision, oldest first.
func (l *Ledger) Parked(after uint64) iter.Seq[Job] {
	q := pubsub.Prefix(indexParked)
	q.From += ordered(after) + "\x00"
	return l.indexed(q)
}

// Count returns the number of jobs in a state.
func (l *Ledger) Count(s State) int {
	if s == Waiting {
		return l.waiting()
	}
	return l.jobs[s]
}

// Workers returns the number of workers that have credit.
func (l *Ledger) Workers() int { return l.workers }

// FindOldest passes over the jobs that [Ledger.Oldest] would, and says whether the turn was
// enough for that.
func (l *Ledger) FindOldest() bool {
	for l.inLine() > 0 {
		if _, _, found := l.oldest(); found {
			break
		}
		if l.enough() {
			return false
		}
	}
	return true
}

// Oldest returns the item of the oldest waiting job, if there is one.
func (l *Ledger) Oldest() (it pubsub.Item, found bool) {
	for !found && l.inLine() > 0 && !l.broken {
		it, _, found = l.oldest()
	}
	if front, _, ok := l.frontAfter(0); ok && (!found || front.Revision < it.Revision) {
		return front, true
	}
	return it, found
}
