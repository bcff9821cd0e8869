package seams

import (
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// What a queue promises, and the requests about its jobs.

// job is what the events have said of an item in a queue.
type job struct {
	holder   wire.JID // zero unless it is locked
	until    time.Time
	attempt  int
	served   wire.JID // the last holder of its id
	left     bool     // the holder has given up a subscription that needed approval
	doubtful bool     // the service is free to have ended the lock

	// These are upper bounds, since not every end of a lock need count as a failure.
	failures int
	ready    time.Time
	parked   bool
}

func speaksFor(sender, worker wire.JID) bool {
	return !worker.IsZero() && (worker == sender || worker == sender.Bare())
}

func (j *job) heldBy(sender wire.JID) bool { return speaksFor(sender, j.holder) }

// release ends a lock without a delete.
func (n *node) release(it *item) {
	it.holder, it.doubtful = wire.JID{}, false
	it.failures++
	limit := int(n.config.Int(queue.FieldMaxAttempts))
	it.parked = limit > 0 && it.failures >= limit
	it.ready = n.w.now.Add(n.seconds(queue.FieldRetryDelay) << min(it.failures-1, 12))
}

// reviewLocks ends the locks of those who have lost access, which counts as no failure.
func (n *node) reviewLocks() {
	for _, it := range n.items {
		switch {
		case it.holder.IsZero() || n.mayKeep(it):
		case n.unaware() || it.doubtful:
			it.doubtful = true
		default:
			it.holder = wire.JID{}
		}
	}
}

// mayKeep says whether a job's holder still has access to it.
func (n *node) mayKeep(it *item) bool {
	sub := n.subs[it.holder]
	approved := !n.needsApproval(it.holder) || (sub != nil && !sub.pending) || it.left
	return approved && n.admits(it.holder) && n.seesToken(it.holder, it.Token)
}

// unnoticed is how long a queue may take to act on a change of access that it is not told of.
const unnoticed = 10 * time.Second

func (n *node) changeUnnoticed() { n.noticed = n.w.now.Add(unnoticed) }

func (n *node) unaware() bool { return !n.isQueue() || n.unsettled || !n.noticed.Before(n.w.now) }

// leave ends a subscription at its subscriber's wish, which keeps its locks.
func (n *node) leave(jid wire.JID) {
	for _, it := range n.items {
		if it.holder == jid && n.needsApproval(jid) && n.mayKeep(it) {
			it.left, it.doubtful = true, it.doubtful || n.unaware()
		}
	}
	delete(n.subs, jid)
}

// workerGone ends the subscription and locks of a resource, and of a bare JID that it subscribed.
func (n *node) workerGone(resource wire.JID) {
	for _, worker := range []wire.JID{resource, resource.Bare()} {
		sub := n.subs[worker]
		if worker != resource && (sub == nil || sub.resource != resource) {
			continue
		}
		delete(n.subs, worker)
		for _, it := range n.items {
			if it.holder == worker && sub != nil {
				n.release(it)
			} else if it.holder == worker {
				it.doubtful = true // the service need not hear of one that has unsubscribed
			}
		}
	}
}

// room is how many more jobs a worker takes. A doubtful lock counts if asked for.
func (n *node) room(worker wire.JID, doubtful bool) int {
	sub := n.subs[worker]
	if sub == nil || sub.pending || sub.paused {
		return 0
	}
	room := sub.credit
	for _, it := range n.items {
		if it.holder == worker && (doubtful || !it.doubtful) {
			room--
		}
	}
	return room
}

func (n *node) mayTake(worker wire.JID, it *item) bool {
	return n.hasAccess(worker) && n.seesToken(worker, it.Token)
}

func (n *node) jobEvent(st wire.Stanza) {
	w := n.w
	notices, err := queue.DecodeNotices(st)
	w.require(err == nil, "an event can be read", st, err)
	for _, notice := range notices {
		switch it := n.item(notice.Item.ID); {
		case notice.Kind == queue.Deleted:
			own := w.current != nil && slices.ContainsFunc(w.current.ended, func(it *item) bool {
				return it.ID == notice.Item.ID && it.holder == st.To
			})
			w.require(own, "a worker gets a retract event only for its own delete", st)
		case notice.Kind == queue.Unlocked:
			if it != nil && it.holder == st.To && it.attempt == notice.Attempt {
				w.require(it.doubtful || !it.until.After(w.now), "a lock ends only for a cause", st)
				n.release(it)
			}
		case it == nil || it.Payload != notice.Item.Payload.Text():
			w.require(false, "a worker gets only jobs that are there", st)
		default:
			if it.doubtful {
				n.release(it)
			}
			w.require(it.holder.IsZero(), "a lock ends only for a cause", it.holder, "holds", st)
			w.require(n.mayTake(st.To, it) && n.room(st.To, false) > 0, "a job goes to a worker with room that may see it", st)
			it.holder, it.served, it.parked, it.left = st.To, st.To, false, false
			it.attempt, it.until = notice.Attempt, w.now.Add(notice.LockTimeout)
			w.secrets.delivered(n, it)
		}
	}
}

// checkQueue requires that nothing is left to do.
func (n *node) checkQueue() {
	w := n.w
	if !n.isQueue() || n.unsettled {
		return
	}
	for _, it := range n.items {
		if !it.holder.IsZero() && !it.until.After(w.now) {
			w.require(it.doubtful, "a lock times out", it.ID)
			n.release(it)
		} else if !it.holder.IsZero() && !n.mayKeep(it) && !it.left && !n.unaware() {
			n.release(it)
		}
	}
	for _, it := range n.items {
		if !it.holder.IsZero() || it.parked || it.ready.After(w.now) || n.unaware() {
			continue
		}
		for _, worker := range sortedJIDs(n.subs) {
			w.require(n.room(worker, true) <= 0 || !n.mayTake(worker, it), "a job that a worker with room may see is not kept waiting", it.ID, worker)
		}
	}
}

// work is one of the verbs of a queue.
type work struct {
	Verb    queue.Verb
	IDs     []string
	Attempt int
}

func (a work) stanza(c *call) wire.Stanza {
	return iq("set", queue.Request{Verb: a.Verb, Node: c.node, IDs: a.IDs, Attempt: a.Attempt}.Element())
}

func (a work) verdict(c *call) verdict {
	n := c.n
	switch {
	case n == nil:
		return refused
	case !n.isQueue() && a.Verb == queue.Retract && (a.Attempt == 0 || !c.setup.has("queue")):
		return retract{IDs: a.IDs}.verdict(c)
	case !n.isQueue():
		return refused
	}
	v := granted
	for _, id := range a.IDs {
		v = all(v, a.verdictOn(n, n.item(id), c.from))
	}
	return v
}

func (a work) verdictOn(n *node, it *item, from wire.JID) verdict {
	owners := a.Verb == queue.Revive || a.Verb == queue.Cancel
	switch {
	case it == nil || !n.admits(from) || (!n.ownedBy(from) && (owners || !it.heldBy(from) || !n.seesToken(from, it.Token))):
		return refused
	case it.doubtful || (!it.holder.IsZero() && !it.until.After(n.w.now)):
		return either
	case !it.holder.IsZero():
		return grantedIf(!owners && it.heldBy(from) && (a.Attempt == 0 || a.Attempt == it.attempt))
	case !owners && (a.Verb == queue.Extend || a.Attempt != 0):
		return refused
	case !n.seesToken(from, it.Token) || (!owners && !it.served.IsZero()):
		return either // an owner that has worked on the job is taken for its late holder
	}
	return granted
}

func (a work) apply(c *call) {
	n := c.n
	n.unsettled = n.unsettled && !n.isQueue()
	for _, id := range a.IDs {
		switch it := n.item(id); {
		case a.Verb == queue.Retract || a.Verb == queue.Cancel:
			n.remove(it, c.from)
		case a.Verb == queue.Extend:
			it.until = c.now.Add(n.seconds(queue.FieldLockTimeout))
		case a.Verb == queue.Unlock && it.heldBy(c.from):
			n.release(it)
		default:
			it.job = job{served: it.served}
		}
	}
}
