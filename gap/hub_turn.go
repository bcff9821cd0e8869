package gap

import (
	"slices"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// turn is one link's share of a round: a stanza of repeats, and one of new publishes.
type turn struct {
	link    *link
	to      wire.JID
	repeats []repeat
	cursors []*cursor
	numbers int // how many link numbers it may use
	budget  int // how much of the repair rate
	result
}

// result is what a turn has read. It takes effect only if the view succeeds.
type result struct {
	taken       bool
	repeated    []Publish
	repeatsDone int
	paced       bool   // the next repeat waits for the repair rate
	steps       []step // for the first of the cursors
	count, size int    // of the new publishes
	cost        int    // against the repair rate
	full        bool   // more could be sent at once
}

// step is how far a turn takes a cursor.
type step struct {
	progress
	out         []outgoing
	more, ended bool
	barred      bool // it has ended with no publish to say so
}

type outgoing struct {
	publish Publish
	memo    slot
}

// cost is what a publish of some size counts against the repair rate.
func cost(size int) int { return 1 + size>>10 }

// take reads what the link is to send, and returns its size.
func (t *turn) take(s *settings, root *pubsub.Tx, pages pageCache) int {
	t.taken = true
	repeated := t.repeat(root)
	for _, c := range t.cursors {
		if t.full {
			break
		}
		st := step{progress: c.progress}
		st.more = !t.follow(s, root.Node(c.topic), &st, pages)
		t.steps = append(t.steps, st)
	}
	return repeated + t.size
}

// repeat reads the publishes that link repair asked for, and returns their size. One
// that has gone since is left out: the subscriber asks again, and is told.
func (t *turn) repeat(root *pubsub.Tx) (size int) {
	for _, r := range t.repeats {
		p, ok := r.read(root, t.to)
		if ok {
			owed := cost(publishSize(p)) - 1 // the request paid one
			t.paced = owed > 0 && t.cost >= t.budget
			if t.paced || (size > 0 && size+publishSize(p) > room(root.Limits())) {
				break
			}
			size += publishSize(p)
			p.Linked, p.LinkSeq = true, r.number
			t.repeated = append(t.repeated, p)
			t.cost += owed
		}
		t.repeatsDone++
	}
	return size
}

// read returns a slot's publish, if the viewer may still have it.
func (s slot) read(root *pubsub.Tx, viewer wire.JID) (Publish, bool) {
	switch {
	case s.topic == "" && s.held != nil:
		return *s.held, true
	case s.topic == "":
		return heartbeat(root.Key().Service, s.seq), true
	}
	tx := root.Node(s.topic)
	if mayFollow(tx, viewer) != nil || !s.stands(tx, viewer) {
		return Publish{}, false
	}
	if s.held != nil {
		return *s.held, true
	}
	e, ok := journal.Open(tx).Get(s.seq)
	if !ok {
		return Publish{}, false
	}
	p, ok := render(tx, viewer, e)
	p.Prev = s.prev
	return p, ok
}

// stands says whether nothing has been purged or hidden that the slot's publish holds.
func (s slot) stands(tx *pubsub.Tx, viewer wire.JID) bool {
	if s.held == nil {
		return journal.Open(tx).Repairs(s.seq - 1)
	}
	return s.seq >= tx.Horizon() && !slices.ContainsFunc(s.held.Fields, func(f Field) bool {
		return f.Token != "" && !tx.Visible(viewer, pubsub.Item{ID: f.ID, Label: f.Token, Published: tx.Now()})
	})
}

// put adds a publish to the turn's stanza, if it has room and a number for it.
func (t *turn) put(tx *pubsub.Tx, st *step, p Publish, memo slot) bool {
	size := publishSize(p)
	if t.full = t.count == turnPublishes || (t.count > 0 && t.size+size > room(tx.Limits())); t.full || t.count == t.numbers {
		return false
	}
	t.count, t.size = t.count+1, t.size+size
	st.out = append(st.out, outgoing{p, memo})
	return true
}

// follow takes a cursor as far as the turn allows, and says whether that is all the way.
func (t *turn) follow(s *settings, tx *pubsub.Tx, st *step, pages pageCache) bool {
	switch {
	case !tx.Exists():
		drop := Publish{Topic: tx.Key().Node, Source: sourceOf(tx.Key()), Type: TypeDrop}
		st.ended = t.put(tx, st, drop, slot{held: &drop})
		return st.ended
	case st.at == tx.Revision() && !st.imaging && !st.refreshDue:
		return true
	case mayFollow(tx, t.to) != nil:
		st.ended, st.barred = true, true
		return true
	}
	most := t.numbers // entries worth reading
	if st.at < st.until {
		most = min(most, t.budget)
	}
	for {
		switch j := journal.Open(tx); {
		case st.imaging:
			if !t.sendImage(tx, st) {
				return false
			}
		case st.at == tx.Revision() && st.refreshDue:
			st.imaging, st.refreshing = true, true
		case st.at == tx.Revision():
			return true
		case most == 0:
			return false
		case j.Leads(st.at) && !pages.get(tx, j, st.at, most).damaged:
			if !t.sendEntries(tx, st, pages.get(tx, j, st.at, most)) {
				return false
			}
		case s.checkRebuild(tx, t.to, RebuildImage) != nil:
			st.ended, st.barred = true, true
			return true
		default: // history is gone
			st.imaging = true
		}
	}
}

func (t *turn) sendEntries(tx *pubsub.Tx, st *step, page page) bool {
	for _, e := range page.entries {
		repair := e.Seq <= st.until
		if repair && t.cost >= t.budget {
			return false
		}
		p, visible := render(tx, t.to, e)
		if p.Prev = st.last; visible {
			if !t.put(tx, st, p, slot{topic: p.Topic, seq: e.Seq, prev: st.last}) {
				return false
			}
			st.last = e.Seq
		}
		if st.at = e.Seq; repair {
			t.cost += cost(publishSize(p))
		}
	}
	if page.end == 0 {
		t.full = true
		return false
	}
	st.at = page.end
	return true
}

// sendImage sends a part of an image, and says whether that was the last.
func (t *turn) sendImage(tx *pubsub.Tx, st *step) bool {
	stale := st.ready != nil && !(slot{seq: st.readyAt, held: st.ready}).stands(tx, t.to)
	if stale || (st.refreshing && st.at < tx.Horizon() && st.at != tx.Revision()) {
		// A refresh gives way to what the journal has to say of this.
		st.imaging, st.refreshing, st.ready, st.part = !st.refreshing, false, nil, part{}
		return true
	}
	if st.ready == nil {
		if t.cost >= t.budget {
			return false
		}
		if st.refreshing && st.part == (part{}) && st.at != tx.Revision() {
			st.imaging, st.refreshing = false, false // until it has caught up again
			return true
		}
		t.cost += cost(st.readPart(tx, t.to))
	}
	p := *st.ready
	if st.refreshing {
		if p.Prev = st.last; p.Next == "" {
			p.SourceSeq = st.last
		}
	}
	if !t.put(tx, st, p, slot{topic: p.Topic, seq: st.readyAt, held: &p}) {
		return false
	}
	if st.ready = nil; p.Next != "" {
		t.full = true
		return false
	}
	if !st.refreshing {
		st.at, st.last = p.SourceSeq, p.SourceSeq
	}
	st.imaging, st.refreshing, st.refreshDue = false, false, false
	return true
}

// readPart reads the next part of the image, and returns how many bytes that took.
func (p *progress) readPart(tx *pubsub.Tx, viewer wire.JID) int {
	ready, next, size := readImage(tx, viewer, p.part, room(tx.Limits()), !p.refreshing)
	p.ready, p.readyAt, p.part = &ready, tx.Revision(), next
	return size
}

// page is the entries after a position, as many as a turn could send.
type page struct {
	entries []journal.Entry
	end     uint64 // the journal's, if they reach it
	damaged bool
}

// pageCache lets the links of a round that are at one position share a read.
type pageCache map[pageKey]page

type pageKey struct {
	topic string
	after uint64
	most  int
}

func (c pageCache) get(tx *pubsub.Tx, j *journal.Journal, after uint64, most int) page {
	key := pageKey{tx.Key().Node, after, most}
	p, ok := c[key]
	if ok {
		return p
	}
	p.end = j.End()
	size := 0
	for e, err := range j.After(after, most) {
		p.entries, p.damaged = append(p.entries, e), err != nil
		for _, f := range e.Fields {
			size += len(f.Payload)
		}
		if len(p.entries) == most || size > room(tx.Limits()) {
			p.end = 0
			break
		}
	}
	if len(c) == cachedPages {
		clear(c)
	}
	c[key] = p
	return p
}

const cachedPages = 32
