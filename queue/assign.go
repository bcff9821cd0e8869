package queue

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

// Candidate is a worker that has room for a job.
type Candidate struct {
	// JID is bare or full, as it subscribed.
	JID wire.JID
	// Held is how many jobs it holds, and Credit the most that it takes.
	Held, Credit int
}

// Chooser picks the worker for a job, and returns its index; one that is out of range
// counts as zero. The candidates are up to 64 workers in the order of their turns,
// without the job's last holder unless there is no other. What [pubsub.Extension]
// says of hooks holds for it.
type Chooser func(node pubsub.NodeKey, job pubsub.Item, candidates []Candidate) int

// settle hands out waiting jobs while workers have room, and saves.
func (l *ledger) settle(choose Chooser) error {
	for steps := 0; !l.turn.IsZero() && l.waiting() > 0 && l.err == nil; steps++ {
		if steps >= maxSteps {
			l.wakeAt(l.tx.Now())
			break
		}
		if it, j, found := l.oldest(); found {
			l.assign(it, j, choose)
			steps += len(it.Payload) / stepSize
		}
	}
	return l.save()
}

// oldest takes a step towards the oldest waiting job, of which there must be one. If
// it is not found, the cursor has moved past a job that has a record, for good.
func (l *ledger) oldest() (it pubsub.Item, j job, found bool) {
	if l.jobs[Waiting] > 0 {
		for j = range l.indexed(first(indexWaiting, 1)) {
			found = true
		}
	}
	if l.fresh() > 0 && (!found || j.revision > l.cursor) {
		for it := range l.tx.Items(pubsub.ItemQuery{After: l.cursor, Limit: 1}) {
			next, recorded := l.job(it.ID)
			if recorded {
				l.cursor = it.Revision
			}
			return it, next, !recorded
		}
	} else if it, found = l.tx.Item(j.id); found {
		return it, j, true
	}
	l.check(errDamaged)
	return pubsub.Item{}, job{}, false
}

// assign locks a waiting job to a worker and delivers it. If no worker with room may
// see the job, it is delayed by one lock time-out, so that it does not block the rest.
func (l *ledger) assign(it pubsub.Item, j job, choose Chooser) {
	l.unfile(j)
	j.revision, l.cursor = it.Revision, max(l.cursor, it.Revision)

	policy := l.policy()
	var unfit []wire.JID
	for range maxCandidates {
		w := l.pick(it, j.Holder(), unfit, choose)
		if w == nil {
			break
		}
		locked := job{j.id, j.revision, policy.Grant(j.Lock, w.jid, l.tx.Now())}
		if !l.maySee(it, locked) {
			unfit = append(unfit, w.jid)
			continue
		}
		l.unseat(w) // so that it comes last in turn
		l.index(locked)
		l.announce(locked, &pubsub.Change{Kind: pubsub.Publish, Actor: it.Publisher, Origin: name, Items: []pubsub.Item{it}}, policy.lockTimeout())
		return
	}
	j.State, j.Until = Delayed, l.tx.Now().Add(policy.lockTimeout())
	l.file(j)
}

// pick returns the worker that is to get an item, or nil.
func (l *ledger) pick(it pubsub.Item, last wire.JID, unfit []wire.JID, choose Chooser) (fallback *worker) {
	var candidates []Candidate
	for w := range l.inTurn(maxCandidates) {
		switch {
		case slices.Contains(unfit, w.jid):
		case w.jid == last:
			fallback = w
		case choose == nil:
			return w
		default:
			candidates = append(candidates, Candidate{w.jid, w.held, w.credit})
		}
	}
	if len(candidates) == 0 {
		return fallback
	}
	i := choose(l.tx.Key(), it, candidates)
	if i < 0 || i >= len(candidates) {
		i = 0
	}
	return l.worker(candidates[i].JID)
}

// maySee says whether a job's intended holder may have it, by the other extensions
// and by the access models that can change without ending a subscription.
func (l *ledger) maySee(it pubsub.Item, locked job) bool {
	if model := l.tx.Config().AccessModel; model == pubsub.AccessPresence || model == pubsub.AccessRoster {
		if l.tx.Authorize(locked.Holder(), pubsub.ActionSubscribe) != nil {
			return false
		}
	}
	// This extension's own Visible shows a job to its holder. The caller indexes this
	// record afterwards, or files another.
	l.tx.Buffer(spaceJobs).Put(locked.id, encode(&locked))
	return l.tx.Visible(locked.Holder(), it)
}
