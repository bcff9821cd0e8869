package ledger

import "github.com/pubsubx/pubsubx/pubsub/wire"

// The workers that have room form a ring, linked through their records, and the head
// says whose turn it is. So to take a turn costs the same however many there are.

// seat puts a worker in the ring, last in turn, or takes it out, as its room demands.
func (l *Ledger) seat(w *worker) {
	switch {
	case w.held >= w.credit || w.leaving:
		l.unseat(w)
		return
	case !w.next.IsZero():
		return
	case l.turn.IsZero():
		w.prev, w.next, l.turn = w.jid, w.jid, w.jid
	default:
		next := l.worker(l.turn)
		w.prev, w.next = next.prev, next.jid
		l.worker(next.prev).next, next.prev = w.jid, w.jid
	}
	if l.aside > 0 && l.looking.IsZero() {
		l.looking = w.jid
	}
}

func (l *Ledger) unseat(w *worker) {
	switch {
	case w.next.IsZero():
		return
	case l.looking == w.jid:
		l.looking = l.behind(w)
	case l.looking.IsZero() && l.aside > 0:
		w.passed = l.cursor // it was offered all that were set aside while it had room
	}
	if w.next == w.jid {
		l.turn = wire.JID{}
	} else {
		l.worker(w.prev).next, l.worker(w.next).prev = w.next, w.prev
		if l.turn == w.jid {
			l.turn = w.next
		}
	}
	w.prev, w.next = wire.JID{}, wire.JID{}
}

// behind returns the worker whose turn follows that of w, or zero after the last.
func (l *Ledger) behind(w *worker) wire.JID {
	if w.next == l.turn {
		return wire.JID{}
	}
	return w.next
}
