package ledger

import (
	"iter"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The workers that have room form a ring, linked through their records, and the head
// says whose turn it is. So to take a turn costs the same however many there are.

// loadedWorker is a worker as it is now, and as it is stored.
type loadedWorker struct{ now, stored worker }

// worker returns a JID's worker, which Save writes back. One without a record is idle.
func (l *Ledger) worker(jid wire.JID) *worker {
	w := l.loaded[jid]
	if w == nil {
		w = &loadedWorker{now: worker{jid: jid}}
		l.read(spaceWorkers, jid.String(), &w.now)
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
		case w.now.credit == 0 && w.now.held == 0:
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

// seat puts a worker in the ring, last in turn, or takes it out, as its room demands.
func (l *Ledger) seat(w *worker) {
	switch {
	case w.held >= w.credit:
		l.unseat(w)
	case !w.next.IsZero():
	case l.turn.IsZero():
		w.prev, w.next, l.turn = w.jid, w.jid, w.jid
	default:
		next := l.worker(l.turn)
		w.prev, w.next = next.prev, next.jid
		l.worker(next.prev).next, next.prev = w.jid, w.jid
	}
}

func (l *Ledger) unseat(w *worker) {
	switch w.next {
	case wire.JID{}:
		return
	case w.jid:
		l.turn = wire.JID{}
	default:
		l.worker(w.prev).next, l.worker(w.next).prev = w.next, w.prev
		if l.turn == w.jid {
			l.turn = w.next
		}
	}
	w.prev, w.next = wire.JID{}, wire.JID{}
}

// inTurn yields up to n of the workers that have room.
func (l *Ledger) inTurn(n int) iter.Seq[*worker] {
	return func(yield func(*worker) bool) {
		for jid, i := l.turn, 0; !jid.IsZero() && i < n && (i == 0 || jid != l.turn); i++ {
			w := l.worker(jid)
			if !yield(w) {
				return
			}
			jid = w.next
		}
	}
}

func (l *Ledger) setCredit(jid wire.JID, credit int) *worker {
	w := l.worker(jid)
	l.workers += min(credit, 1) - min(w.credit, 1)
	w.credit = credit
	l.seat(w)
	return w
}

// Enrol makes a subscriber a worker, or renews it. By is the resource that subscribed
// a bare JID, or zero to keep the one that is known.
func (l *Ledger) Enrol(sub pubsub.Subscription, by wire.JID) {
	if w := l.setCredit(sub.JID, l.rules.Credit(sub)); !by.IsZero() {
		w.resource = by
	}
}

// Resource returns the full JID that subscribed a bare one, or zero if it is not known.
func (l *Ledger) Resource(bare wire.JID) wire.JID { return l.worker(bare).resource }

// Dismiss takes a worker's credit away. It keeps its locks.
func (l *Ledger) Dismiss(jid wire.JID) { l.setCredit(jid, 0) }

// enrolAll makes the workers match the subscriptions.
func (l *Ledger) enrolAll() {
	subscribed := map[wire.JID]bool{}
	for sub := range l.tx.Subscriptions() {
		subscribed[sub.JID] = true
		l.setCredit(sub.JID, l.rules.Credit(sub))
	}
	for key := range l.tx.Buffer(spaceWorkers).Scan(pubsub.RecordQuery{}) {
		if jid, err := wire.ParseJID(key); l.check(err) && !subscribed[jid] {
			l.Dismiss(jid)
		}
	}
}
