package ledger

import (
	"strings"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The head, the index and the ring follow from the jobs' records, the items and the subscriptions.
// So a ledger that meets damage makes itself anew. A job whose own record is damaged loses its
// lock and its count of attempts, and waits again.

// damaged reports a record, and has [Ledger.Save] rebuild.
func (l *Ledger) damaged(format string, args ...any) {
	l.tx.ReportDamage("the queue's "+format, args...)
	l.broken = true
}

// sound says whether a record could be decoded, and reports it if not.
func (l *Ledger) sound(err error, space, key string) bool {
	if err != nil {
		l.damaged("record %.200q in %s is damaged", key, space)
	}
	return err == nil
}

// Damaged says whether the ledger has met damage. What it gives is then incomplete until it is saved.
func (l *Ledger) Damaged() bool { return l.broken }

// Rebuild has [Ledger.Save] make the records anew.
func (l *Ledger) Rebuild() *Ledger {
	l.broken = true
	return l
}

func (l *Ledger) rebuild() {
	l.saveWorkers()
	*l = Ledger{tx: l.tx, rules: l.rules}
	l.tx.Space(spaceIndex).DeleteRange("", "")
	l.tx.Buffer(spaceChores).Clear()
	for range l.tx.Items(pubsub.ItemQuery{NoPayload: true}) {
		continue // a whole walk sets the node's count right, from which that of the new jobs follows
	}

	workers := l.tx.Buffer(spaceWorkers)
	for key, value := range workers.Scan(pubsub.RecordQuery{}) {
		var w worker
		jid, err := wire.AsRouted.ParseJID(key)
		if workers.Delete(key); err == nil && decode(value, &w, wire.JID{}) == nil {
			*l.worker(jid) = worker{jid: jid, resource: w.resource, unapproved: w.unapproved}
		}
	}
	jobs := l.tx.Buffer(spaceJobs)
	for id, value := range jobs.Scan(pubsub.RecordQuery{}) {
		j := Job{ID: id}
		if it, ok := l.tx.Item(id); !ok || decode(value, &j, wire.JID{}) != nil || j.Revision != it.Revision {
			jobs.Delete(id)
			continue
		}
		j.list = ""
		l.file(j)
	}
	l.catchUp(false, true)
}

// Verify reports whatever in the records does not agree with the rest.
func (l *Ledger) Verify() {
	index := l.tx.Space(spaceIndex)
	var counts [Parked + 1]int
	held, aside := map[wire.JID]int{}, 0
	for id := range l.tx.Buffer(spaceJobs).Scan(pubsub.RecordQuery{}) {
		j, ok := l.Job(id)
		if !ok {
			continue
		}
		if counts[j.State]++; j.State == Locked {
			held[j.holder()]++
		} else if j.list != "" {
			aside++
		}
		if listed, _ := index.Get(j.indexKey()); listed != id {
			l.damaged("index lacks the job %.200q", id)
		}
		// Changes that the extension has not seen are for Sync.
		if it, _ := l.tx.Item(id); it.Revision != j.Revision && l.revision == l.tx.Revision() && !l.Busy() {
			l.damaged("job %.200q has no item", id)
		}
	}
	for key, id := range index.Scan(pubsub.RecordQuery{}) {
		if strings.HasPrefix(key, indexWatch) {
			if jid, err := wire.AsRouted.ParseJID(id); err != nil || l.worker(jid).indexKey() != key {
				l.damaged("index has a stray timer for %.200q", id)
			}
		} else if j, ok := l.Job(id); !ok || (key != j.indexKey() && key != indexFront+ordered(j.Revision)) {
			l.damaged("index has a stray entry for %.200q", id)
		}
	}
	credited := l.verifyWorkers(held)
	if !l.broken && (counts != l.jobs || aside != l.aside || credited != l.workers) {
		l.damaged("counts do not match its records")
	}
}

// verifyWorkers returns how many have credit.
func (l *Ledger) verifyWorkers(held map[wire.JID]int) (credited int) {
	for key := range l.tx.Buffer(spaceWorkers).Scan(pubsub.RecordQuery{}) {
		jid, err := wire.AsRouted.ParseJID(key)
		if !l.sound(err, spaceWorkers, key) {
			continue
		}
		w := l.worker(jid)
		credited += min(w.credit, 1)
		seated := !w.next.IsZero()
		if w.held != held[w.jid] || seated != (w.held < w.credit && !w.leaving) || seated && (l.turn.IsZero() || l.worker(w.next).prev != w.jid) {
			l.damaged("record of the worker %.200q does not match the others", w.jid)
		}
		delete(held, w.jid)
	}
	for jid := range held {
		l.damaged("record of the worker %.200q is missing", jid)
	}
	return credited
}
