package queue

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

// worker returns a JID's worker, which save writes back. One without a record is idle.
func (l *ledger) worker(jid wire.JID) *worker {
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

func (l *ledger) saveWorkers() {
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

func (l *ledger) moveWatch(from, to *worker) {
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
func (l *ledger) seat(w *worker) {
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

func (l *ledger) unseat(w *worker) {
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
func (l *ledger) inTurn(n int) iter.Seq[*worker] {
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

// enrol gives a subscriber the credit that its subscription asks for.
func (l *ledger) enrol(sub pubsub.Subscription) *worker {
	w, credit := l.worker(sub.JID), 0
	if sub.Receives() {
		credit = int(sub.Options.Int(FieldRequests))
	}
	l.workers += min(credit, 1) - min(w.credit, 1)
	w.credit = credit
	l.seat(w)
	return w
}

// dismiss takes a worker's credit away. It keeps its locks.
func (l *ledger) dismiss(jid wire.JID) { l.enrol(pubsub.Subscription{JID: jid}) }

// enrolAll makes the workers match the subscriptions.
func (l *ledger) enrolAll() {
	subscribed := map[wire.JID]bool{}
	for sub := range l.tx.Subscriptions() {
		subscribed[sub.JID] = true
		l.enrol(sub)
	}
	for key := range l.tx.Buffer(spaceWorkers).Scan(pubsub.RecordQuery{}) {
		if jid, err := wire.ParseJID(key); l.check(err) && !subscribed[jid] {
			l.dismiss(jid)
		}
	}
}
