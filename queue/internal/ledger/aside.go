package ledger

import (
	"crypto/sha256"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// A waiting job that no worker with room may have is set aside, so that it blocks no
// other. Jobs that are refused for their label share a list, and its oldest job, the
// front, stands for them all. Any other job has a list to itself.
//
// Each worker remembers how far it has looked through the fronts, and goes on from there
// when it has room again. Workers join the ring at its end, so those that have yet to look
// are its last ones, and the head points to the first of them.

const listSize = 16

func labelList(label string) string {
	sum := sha256.Sum256([]byte(label))
	return string(sum[:listSize])
}

func ownList(revision uint64) string { return ordered(0) + ordered(revision) }

// verdict says whether a worker may have a job.
type verdict int

const (
	granted      verdict = iota
	labelRefused         // nor any other with its label
	jobRefused
)

func (l *Ledger) verdict(w *worker, it pubsub.Item) verdict {
	switch {
	case !l.admits(w):
		return labelRefused
	case l.rules.Sees(l.tx, w.jid, it):
		return granted
	case it.Label == "":
		return jobRefused
	}
	if it.Label = ""; l.rules.Sees(l.tx, w.jid, it) {
		return labelRefused
	}
	return jobRefused
}

// setAside files a job that is unfiled, after the worst verdict on it. If it is late,
// workers may have looked past its revision.
func (l *Ledger) setAside(j Job, label string, worst verdict, late bool) {
	if j.list = labelList(label); worst == jobRefused {
		j.list = ownList(j.Revision)
	}
	l.file(j)
	if !late {
		return
	}
	rewind := func(w *worker) { w.passed = min(w.passed, j.Revision-1) }
	if _, id := l.front(j.list); id == j.ID && !l.eachWorker(new(chore), rewind) {
		l.start(chore{kind: choreReview}) // which has them all look from the start
	}
}

// front returns the key in the index of fronts, and the id, of a list's oldest job.
func (l *Ledger) front(list string) (key, id string) {
	for key, id = range l.tx.Space(spaceIndex).Scan(first(indexList+list, 1)) {
		return indexFront + key[len(indexList)+listSize:], id
	}
	return "", ""
}

// relist adds a job to its list for n = +1, or takes it off for n = -1.
func (l *Ledger) relist(j Job, n int) {
	index := l.tx.Space(spaceIndex)
	before, _ := l.front(j.list)
	if n > 0 {
		index.Put(j.indexKey(), j.ID)
	} else {
		index.Delete(j.indexKey())
	}
	if after, id := l.front(j.list); after != before {
		if before != "" {
			index.Delete(before)
		}
		if after != "" {
			index.Put(after, id)
		}
	}
	if l.aside += n; l.aside == 0 {
		l.looking = wire.JID{}
	}
}

// frontAfter returns the oldest front above a revision.
func (l *Ledger) frontAfter(revision uint64) (it pubsub.Item, j Job, found bool) {
	q := first(indexFront, 1)
	q.From += ordered(revision + 1)
	for j = range l.indexed(q) {
		if it, found = l.tx.Item(j.ID); !found {
			l.damaged("job %.200q has no item", j.ID)
		}
	}
	return it, j, found
}

// look takes a step towards a job that was set aside and that a worker with room may
// have. There must be a worker that has yet to look.
func (l *Ledger) look() (pubsub.Item, Job, bool) {
	w := l.worker(l.looking)
	it, j, found := l.frontAfter(w.passed)
	if !found {
		l.looking = l.behind(w)
		return it, j, false
	}
	v := l.verdict(w, it)
	if v == granted {
		return it, j, true
	}
	if own := ownList(j.Revision); v == jobRefused && j.list != own {
		l.unfile(j) // it cannot stand for the others
		j.list = own
		l.file(j)
	}
	w.passed = j.Revision
	return it, j, false
}
