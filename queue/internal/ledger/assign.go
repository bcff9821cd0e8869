package ledger

import (
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// maxSteps bounds the jobs that one request hands out or passes over, and those
	// that one wake-up times out. The rest follow in a wake-up that is due at once.
	maxSteps = 256
	// stepSize is how many bytes of payload count as a further step.
	stepSize = 16 << 10
	// maxCandidates is the most workers that Choose is offered.
	maxCandidates = 64
	// maxPassed is how many workers may refuse a job before it is set aside for the others to look at.
	maxPassed = 512
)

// Settle hands out waiting jobs while workers have room, and saves.
func (l *Ledger) Settle() error {
	for steps := 0; l.unsettled() && !l.broken; steps++ {
		if steps >= maxSteps {
			l.wakeAt(l.tx.Now())
			break
		}
		if it, j, found := l.next(); found {
			steps += l.assign(it, j) + len(it.Payload)/stepSize
		}
	}
	return l.Save()
}

// SettleSoon saves, and leaves it to a wake-up to hand jobs out. It is for a request that
// may go on to change them.
func (l *Ledger) SettleSoon() error {
	if l.unsettled() {
		l.wakeAt(l.tx.Now())
	}
	return l.Save()
}

func (l *Ledger) unsettled() bool {
	return !l.Busy() && !l.turn.IsZero() && (l.inLine() > 0 || !l.looking.IsZero())
}

// inLine counts the waiting jobs that are not set aside.
func (l *Ledger) inLine() int { return l.waiting() - l.aside }

// next takes a step towards the job that is to be handed out now.
func (l *Ledger) next() (pubsub.Item, Job, bool) {
	if l.looking.IsZero() {
		return l.oldest()
	}
	it, j, found := l.look()
	if found && l.inLine() > 0 {
		if other, job, found := l.oldest(); !found || other.Revision < it.Revision {
			return other, job, found
		}
	}
	return it, j, found
}

// oldest takes a step towards the oldest job in line, of which there must be one. If
// it is not found, the cursor has moved past a job that has a record, for good.
func (l *Ledger) oldest() (it pubsub.Item, j Job, found bool) {
	if l.jobs[Waiting] > l.aside {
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
	l.damaged("counts do not match its records")
	return pubsub.Item{}, Job{}, false
}

// assign locks a waiting job to a worker and delivers it, or sets it aside if no worker
// with room may have it. It returns how many workers it passed over.
func (l *Ledger) assign(it pubsub.Item, j Job) int {
	looker := l.looking // which the last job to leave the lists takes with it
	l.unfile(j)
	late := it.Revision <= l.cursor
	j.Revision, j.list, l.cursor = it.Revision, "", max(l.cursor, it.Revision)
	if it.Damaged {
		j.State = Parked // where its owner finds it
		l.file(j)
		return 0
	}

	w, worst, passed := l.pick(it, j.holder())
	if w == nil && passed == maxPassed && !looker.IsZero() && l.verdict(l.worker(looker), it) == granted {
		w = l.worker(looker)
	}
	if w == nil {
		l.setAside(j, it.Label, worst, late)
		if passed == maxPassed {
			l.looking = l.turn
		}
		return passed
	}
	j.Lock = l.rules.Grant(l.tx, j.Lock, w.jid)
	l.unseat(w) // so that it comes last in turn
	l.file(j)
	l.rules.Delivered(l.tx, j, it)
	return passed
}

// pick returns the worker that is to get an item, or nil, and the worst verdict on those
// that it passed over.
func (l *Ledger) pick(it pubsub.Item, last wire.JID) (fallback *worker, worst verdict, passed int) {
	var candidates []Candidate
	for jid := l.turn; !jid.IsZero() && len(candidates) < maxCandidates && passed < maxPassed && !l.broken; {
		w := l.worker(jid)
		switch v := l.verdict(w, it); {
		case v != granted:
			worst, passed = max(worst, v), passed+1
		case w.jid == last:
			fallback = w
		case l.rules.Choose == nil:
			return w, worst, passed
		default:
			candidates = append(candidates, Candidate{w.jid, w.held, w.credit})
		}
		jid = l.behind(w)
	}
	if len(candidates) == 0 {
		return fallback, worst, passed
	}
	i := l.rules.Choose(l.tx, it, candidates)
	if i < 0 || i >= len(candidates) {
		i = 0
	}
	return l.worker(candidates[i].JID), worst, passed
}
