package ledger

import (
	"iter"

	"github.com/pubsubx/pubsubx/pubsub"
)

// Every change to a job goes through file and unfile, which keep the index, the counts
// and the workers in step.

// indexed yields the jobs that q selects in the index.
func (l *Ledger) indexed(q pubsub.RecordQuery) iter.Seq[Job] {
	return func(yield func(Job) bool) { l.scanIndex(q, yield) }
}

func (l *Ledger) scanIndex(q pubsub.RecordQuery, yield func(Job) bool) {
	for _, id := range l.tx.Space(spaceIndex).Scan(q) {
		j, ok := l.Job(id)
		if !ok {
			l.damaged("index has a stray entry for %.200q", id)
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
func (l *Ledger) file(j Job) {
	l.tx.Buffer(spaceJobs).Put(j.ID, encode(&j))
	if j.list != "" {
		l.relist(j, +1)
	} else {
		l.tx.Space(spaceIndex).Put(j.indexKey(), j.ID)
	}
	l.count(j, +1)
	if !j.Until.IsZero() {
		l.wakeAt(j.Until)
	}
}

// unfile undoes file, except for the record itself. It does nothing for a new job.
func (l *Ledger) unfile(j Job) {
	if j.Revision == 0 {
		return
	}
	if j.list != "" {
		l.relist(j, -1)
	} else {
		l.tx.Space(spaceIndex).Delete(j.indexKey())
	}
	l.count(j, -1)
}

func (l *Ledger) count(j Job, n int) {
	l.jobs[j.State] += n
	if j.State == Locked {
		w := l.worker(j.holder())
		if w.held += n; n > 0 && (w.watch.IsZero() || j.Until.Before(w.watch)) {
			w.watch = j.Until
		}
		l.seat(w)
	}
}
