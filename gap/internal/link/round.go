package link

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/pubsubx/pubsubx/gap/internal/notice"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	roundLinks    = 256     // links that share a read of the store
	roundBytes    = 1 << 20 // past which the rest wait for the next
	readBytes     = 128     // what a read counts for there, whether or not it finds something to send
	turnReads     = 2048    // past which a link's further topics wait for its next turn
	turnPublishes = 256     // in one stanza
	pacedWait     = 20 * time.Millisecond
	storeRetry    = time.Second
)

// round is a turn each for some links of a site, over one view of the store. It is
// planned and finished under the hub's lock, and read without.
type round[P any] struct {
	site    *site[P]
	turns   []turn[P]
	news    bool
	noticed uint64
	notices []notice.Notice
}

// Run serves the links until ctx ends, and then closes them.
func (h *Hub[P]) Run(ctx context.Context, host Host[P]) {
	defer h.stop()
	for ctx.Err() == nil {
		r := h.plan()
		if r == nil {
			select {
			case <-h.work:
			case <-ctx.Done():
			}
			continue
		}
		err := host.View(ctx, r.site.address, r.read)
		for _, b := range h.finish(r, err != nil) {
			host.Send(ctx, b.stanza(h.wire))
		}
	}
}

func (h *Hub[P]) stop() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.stopped = true
	for _, s := range h.sites {
		for _, l := range s.links {
			h.close(l)
		}
	}
}

// plan returns the next round, or nil if no link has anything to do.
func (h *Hub[P]) plan() *round[P] {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.queue) == 0 {
		return nil
	}
	s, now := h.queue[0], time.Now()
	h.queue, s.queued = h.queue[1:], false
	r := &round[P]{site: s, noticed: s.noticed, turns: make([]turn[P], 0, min(s.ready.len, roundLinks))}
	for n := 0; n < roundLinks && s.ready.len > 0 && (len(r.turns) == 0 || !s.ready.next().alone); n++ {
		l := s.ready.pop()
		if l.queued = false; now.Sub(l.lastHeard) > h.config.Silence {
			h.close(l)
		}
		if l.closed {
			continue
		}
		if r.turns = append(r.turns, h.planTurn(l, now)); l.alone {
			break
		}
	}
	if s.ready.len > 0 {
		h.wakeSite(s)
	}
	r.news, s.news = s.news, false
	return r
}

func (h *Hub[P]) planTurn(l *link[P], now time.Time) turn[P] {
	// A heartbeat says that nothing is missing, so it does not rely on hints.
	poll := !now.Before(l.beatAt()) && !now.Before(l.nextPoll)
	if poll {
		l.nextPoll, l.site.news = now.Add(h.config.Heartbeat), true
	}
	refresh := h.config.Refresh > 0 && !now.Before(l.nextRefresh)
	if refresh {
		l.nextRefresh = now.Add(h.config.Refresh)
	}
	if poll || refresh {
		for _, c := range l.cursors {
			c.refreshDue = c.refreshDue || refresh
			c.mark()
		}
	}
	t := turn[P]{
		link: l, wire: h.wire, repeats: slices.Clone(l.repeats[:min(len(l.repeats), turnPublishes)]), cursors: l.dirty[:0],
		numbers: l.spare(now, turnPublishes), budget: h.spareBudget(l.to, now),
	}
	for _, c := range l.dirty {
		if c.dirty = false; c.current() {
			t.cursors = append(t.cursors, c)
		}
	}
	l.dirty = nil
	return t
}

func (r *round[P]) read(view View[P]) {
	if r.news {
		r.notices = view.Notices(r.noticed)
	}
	left := roundBytes
	for i := range r.turns {
		t := &r.turns[i]
		if t.result = (result[P]{}); left > 0 {
			left -= t.take(view) + readBytes*t.reads
		}
	}
}

// finish numbers what a round has read, and returns what to send.
func (h *Hub[P]) finish(r *round[P], failed bool) (batches []batch[P]) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if failed {
		r.site.news = true
	} else {
		h.heed(r.site, r.notices)
	}
	now := time.Now()
	for i := range r.turns {
		t := &r.turns[i]
		l := t.link
		if l.closed {
			continue
		}
		if l.alone = failed; failed {
			t.result = result[P]{}
		}
		for _, c := range t.cursors[len(t.moves):] {
			c.mark()
		}
		if failed {
			l.timer.Reset(storeRetry)
			continue
		}
		for _, frames := range [][]Frame[P]{t.repeated, h.advance(t, now)} {
			if len(frames) > 0 {
				l.stanzas++
				batches = append(batches, batch[P]{l, l.stanzas, frames})
			}
		}
		if t.taken {
			h.schedule(t, now)
		}
	}
	if !failed {
		h.putBack(r)
	}
	return batches
}

// putBack lets the links that a round had no room for keep their places.
func (h *Hub[P]) putBack(r *round[P]) {
	for i := len(r.turns) - 1; i >= 0 && !r.turns[i].taken; i-- {
		if l := r.turns[i].link; !l.queued && !l.closed {
			l.queued = true
			r.site.ready.unpop(h.laneOf(l), l)
			h.wakeSite(r.site)
		}
	}
}

// heed gives up what other instances have taken over.
func (h *Hub[P]) heed(s *site[P], notices []notice.Notice) {
	for _, n := range notices {
		s.noticed = n.Number
		if l := s.links[n.Subscriber]; l != nil && l.id < n.Number {
			h.leave(l, n.Topics)
		}
	}
}

// advance moves a link on by what its turn has read, and returns the new frames.
func (h *Hub[P]) advance(t *turn[P], now time.Time) []Frame[P] {
	l, frames, next := t.link, t.frames[:0], 0
	l.repeats = slices.Delete(l.repeats, 0, t.repeatsDone)
	for i := range t.moves {
		m, c, first := &t.moves[i], t.cursors[i], next
		if next += m.frames; !c.current() {
			continue
		}
		for k := first; k < next; k++ {
			t.frames[k].Number = l.number(t.memos[k])
		}
		frames = append(frames, t.frames[first:next]...)
		if c.progress = m.progress; m.more {
			c.mark()
		} else if m.ended {
			h.unfollow(l, c.topic)
		}
	}
	due := !now.Before(l.beatAt()) || (l.beatNow && len(l.dirty) == 0)
	if len(frames) == 0 && due && t.taken && t.numbers > 0 {
		sum := l.sum()
		beat := h.wire.Heartbeat(l.site.address, sum)
		beat.Number = l.number(slot[P]{seq: sum})
		frames = append(frames, beat)
	}
	if len(frames) > 0 {
		l.beatNow = false
		l.sent(now, len(frames))
	}
	if t.cost > 0 {
		h.budget(l.to).spend(now, t.cost)
	}
	return frames
}

// schedule arranges a link's next turn.
func (h *Hub[P]) schedule(t *turn[P], now time.Time) {
	switch l := t.link; {
	case len(l.cursors) == 0:
		h.close(l)
	case t.full || (len(l.repeats) > 0 && !t.paced):
		h.wake(l)
	case len(l.dirty) > 0 || t.numbers == 0 || t.paced:
		l.timer.Reset(pacedWait)
	case h.config.Refresh > 0 && l.nextRefresh.Before(l.beatAt()):
		l.timer.Reset(l.nextRefresh.Sub(now))
	default:
		l.timer.Reset(l.beatAt().Sub(now))
	}
}

// batch is the frames of one stanza.
type batch[P any] struct {
	link   *link[P] // of which only what never changes is read
	serial uint64
	frames []Frame[P]
}

func (b batch[P]) stanza(w Wire[P]) wire.Stanza {
	l := b.link
	return wire.Stanza{
		Kind: wire.IQ, Type: wire.TypeSet, ID: stanzaPrefix(l.id) + strconv.FormatUint(b.serial, 36),
		From: l.site.address, To: l.to, Payload: []wire.Content{w.Payload(l.id, b.frames)},
	}
}
