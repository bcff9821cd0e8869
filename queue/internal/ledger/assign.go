package ledger

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// maxSteps bounds the jobs that one request hands out or passes over, and those
	// that one wake-up times out. The rest follow in a wake-up that is due at once.
	maxSteps = 256
	// stepSize is how many bytes of payload count as a further step.
	stepSize = 16 << 10
	// maxCandidates is the most workers that are considered for one job.
	maxCandidates = 64
)

// Settle hands out waiting jobs while workers have room, and saves.
func (l *Ledger) Settle() error {
	for steps := 0; !l.turn.IsZero() && l.waiting() > 0 && l.err == nil; steps++ {
		if steps >= maxSteps {
			l.wakeAt(l.tx.Now())
			break
		}
		if it, j, found := l.oldest(); found {
			l.assign(it, j)
			steps += len(it.Payload) / stepSize
		}
	}
	return l.Save()
}

// oldest takes a step towards the oldest waiting job, of which there must be one. If
// it is not found, the cursor has moved past a job that has a record, for good.
func (l *Ledger) oldest() (it pubsub.Item, j Job, found bool) {
	if l.jobs[Waiting] > 0 {
		for j = range l.indexed(first(indexWaiting, 1)) {
			found = true
		}
	}
	if l.fresh() > 0 && (!found || j.Revision > l.cursor) {
		for it := range l.tx.Items(pubsub.ItemQuery{After: l.cursor, Limit: 1}) {
			next, recorded := l.Job(it.ID)
			if recorded {
				l.cursor = it.Revision
			}
			return it, next, !recorded
		}
	} else if it, found = l.tx.Item(j.ID); found {
		return it, j, true
	}
	l.check(errDamaged)
	return pubsub.Item{}, Job{}, false
}

// assign locks a waiting job to a worker and delivers it. If no worker with room may
// see the job, it is delayed by one lock time-out, so that it does not block the rest.
func (l *Ledger) assign(it pubsub.Item, j Job) {
	l.unfile(j)
	j.Revision, l.cursor = it.Revision, max(l.cursor, it.Revision)

	var unfit []wire.JID
	for range maxCandidates {
		w := l.pick(it, j.holder(), unfit)
		if w == nil {
			break
		}
		locked := Job{j.ID, j.Revision, l.rules.Grant(l.tx, j.Lock, w.jid)}
		if !l.maySee(it, locked) {
			unfit = append(unfit, w.jid)
			continue
		}
		l.unseat(w) // so that it comes last in turn
		l.index(locked)
		l.rules.Delivered(l.tx, locked, it)
		return
	}
	j.State, j.Until = Delayed, l.rules.Grant(l.tx, j.Lock, wire.JID{}).Until
	l.file(j)
}

// pick returns the worker that is to get an item, or nil.
func (l *Ledger) pick(it pubsub.Item, last wire.JID, unfit []wire.JID) (fallback *worker) {
	var candidates []Candidate
	for w := range l.inTurn(maxCandidates) {
		switch {
		case slices.Contains(unfit, w.jid):
		case w.jid == last:
			fallback = w
		case l.rules.Choose == nil:
			return w
		default:
			candidates = append(candidates, Candidate{w.jid, w.held, w.credit})
		}
	}
	if len(candidates) == 0 {
		return fallback
	}
	i := l.rules.Choose(l.tx, it, candidates)
	if i < 0 || i >= len(candidates) {
		i = 0
	}
	return l.worker(candidates[i].JID)
}

// maySee says whether a job's intended holder may have it.
func (l *Ledger) maySee(it pubsub.Item, locked Job) bool {
	// The queue shows a job only to its holder. The caller indexes this record
	// afterwards, or files another.
	l.tx.Buffer(spaceJobs).Put(locked.ID, encode(&locked))
	return l.rules.Sees(l.tx, locked.holder(), it)
}
