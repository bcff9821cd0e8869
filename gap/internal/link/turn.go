package link

import "github.com/pubsubx/pubsubx/gap/internal/serial"

// turn is one link's share of a round: a stanza of repeats, and one of new publishes.
type turn[P any] struct {
	link    *link[P] // of which only what never changes is read
	wire    Wire[P]
	repeats []serial.Numbered[slot[P]]
	cursors []*cursor[P]
	numbers int // how many link numbers it may use
	budget  int // how much of the repair rate
	result[P]
}

// result is what a turn has read. It takes effect only if the view succeeds.
type result[P any] struct {
	taken       bool
	room        int // for each stanza
	repeated    []Frame[P]
	repeatsDone int
	paced       bool       // the next repeat waits for the repair rate
	moves       []move[P]  // for the first of the cursors
	frames      []Frame[P] // the new publishes of all moves
	memos       []slot[P]  // for each
	size        int        // of the frames
	cost        int        // against the repair rate
	reads       int        // of topics, steps and hidden items
	full        bool       // more could be sent at once
}

// move is how far a turn takes a cursor.
type move[P any] struct {
	progress[P]
	topic       string
	frames      int // how many it has added
	more, ended bool
}

// take reads what the link is to send, and returns its size.
func (t *turn[P]) take(view View[P]) int {
	t.taken, t.room = true, view.Room()
	repeated := t.repeat(view)
	for _, c := range t.cursors {
		if t.full = t.full || t.reads >= turnReads; t.full {
			break
		}
		t.reads++
		t.moves = append(t.moves, move[P]{progress: c.progress, topic: c.topic})
		m := &t.moves[len(t.moves)-1]
		m.more = !t.follow(view.Topic(c.topic, t.link.to, m.position()), m)
	}
	return repeated + t.size
}

// repeat reads the publishes that link repair asked for, and returns their size. One
// that has gone since is left out: the subscriber asks again, and is told.
func (t *turn[P]) repeat(view View[P]) (size int) {
	for _, r := range t.repeats {
		if f, ok := t.again(view, r.Value); ok {
			owed := Cost(f.Size) - 1 // the request paid one
			t.paced = owed > 0 && t.cost >= t.budget
			if t.paced || (size > 0 && size+f.Size > t.room) {
				break
			}
			f.Number = r.Number
			t.repeated, t.cost, size = append(t.repeated, f), t.cost+owed, size+f.Size
		}
		t.repeatsDone++
	}
	return size
}

// again returns a slot's frame, if the subscriber may still have it.
func (t *turn[P]) again(view View[P], s slot[P]) (Frame[P], bool) {
	switch {
	case s.topic == "" && s.held != nil:
		return *s.held, true
	case s.topic == "":
		return t.wire.Heartbeat(t.link.site.address, s.seq), true
	}
	switch topic := view.Topic(s.topic, t.link.to, 0); {
	case topic == nil:
		return Frame[P]{}, false
	case s.held != nil:
		return *s.held, topic.Stands(s.held.Publish, s.seq)
	default:
		f, ok := topic.Again(s.seq)
		f.Prev = s.prev
		return f, ok
	}
}

// put adds a frame to the turn's stanza, if it has room and a number for it.
func (t *turn[P]) put(m *move[P], f Frame[P], memo slot[P]) bool {
	n := len(t.frames)
	if t.full = n == turnPublishes || (n > 0 && t.size+f.Size > t.room); t.full || n == t.numbers {
		return false
	}
	t.frames, t.memos, t.size = append(t.frames, f), append(t.memos, memo), t.size+f.Size
	m.frames++
	return true
}

// drop takes a topic off the link, and says whether the turn allowed that.
func (t *turn[P]) drop(m *move[P]) bool {
	drop := t.wire.Drop(t.link.site.address, m.topic)
	m.dropping, m.from = true, 0
	m.ended = t.put(m, drop, slot[P]{held: &drop})
	return m.ended
}

// follow takes a cursor as far as the turn allows, and says whether that is all the way.
func (t *turn[P]) follow(topic Topic[P], m *move[P]) bool {
	if topic == nil || m.dropping {
		return t.drop(m)
	}
	revision, final := topic.Revision()
	if final && m.refreshing {
		m.endImage()
	}
	most := t.numbers // steps worth reading
	if m.at < m.until {
		most = min(most, t.budget)
	}
	for steps := 0; ; {
		switch {
		case final && (m.imaging && m.ready == nil || !m.imaging && m.at == revision):
			return t.drop(m)
		case m.imaging:
			if !t.sendImage(topic, m, revision) {
				return false
			}
			continue
		case m.at == revision && m.refreshDue:
			m.imaging, m.refreshing = true, true
			continue
		case m.at == revision:
			return true
		case steps == most:
			t.full = most > 0
			return false
		}
		switch step, ok := topic.Next(m.at, most-steps); {
		case ok:
			t.reads++
			if steps++; !t.sendStep(m, &step) {
				return false
			}
		case topic.Rebuilds():
			m.imaging = true
		default:
			return t.drop(m)
		}
	}
}

// sendStep takes a cursor a step on, and says whether the turn allowed that.
func (t *turn[P]) sendStep(m *move[P], step *Step[P]) bool {
	repair := m.at < m.until
	if repair && t.cost >= t.budget {
		return false
	}
	if step.Prev = m.last; step.Shown {
		if !t.put(m, step.Frame, slot[P]{topic: m.topic, seq: step.Seq, prev: m.last}) {
			return false
		}
		m.last = step.Seq
	}
	if m.at = step.To; repair {
		t.cost += Cost(step.Size)
	}
	return true
}

// sendImage sends a part of an image, and says whether that was the last.
func (t *turn[P]) sendImage(topic Topic[P], m *move[P], revision uint64) bool {
	stale := m.ready != nil && !topic.Stands(m.ready.Publish, m.ready.Read)
	if stale || (m.refreshing && m.at < topic.Horizon() && m.at != revision) {
		// A refresh gives way to what the history has to say of this.
		m.imaging, m.refreshing, m.ready, m.place = !m.refreshing, false, nil, Place{}
		return true
	}
	if m.ready == nil {
		if t.cost >= t.budget {
			return false
		}
		if m.refreshing && m.place == (Place{}) && m.at != revision {
			m.imaging, m.refreshing = false, false // until it has caught up again
			return true
		}
		m.ready = new(topic.Image(m.place, !m.refreshing))
		t.cost, t.reads = t.cost+Cost(m.ready.Bytes), t.reads+m.ready.Passed
	}
	f, last := m.ready.Frame, m.ready.Next == Place{}
	if m.refreshing {
		if f.Prev = m.last; last {
			f.Seq = m.last
		}
	}
	if !t.put(m, f, slot[P]{topic: m.topic, seq: m.ready.Read, held: &f}) {
		return false
	}
	if m.ready, m.place = nil, m.ready.Next; !last {
		t.full = true
		return false
	}
	if !m.refreshing {
		m.from, m.at, m.last = f.Seq, f.Seq, f.Seq
	}
	m.endImage()
	return true
}
