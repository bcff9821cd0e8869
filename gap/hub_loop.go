package gap

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	roundLinks    = 256     // links that share a read of the store
	roundBytes    = 4 << 20 // past which the rest wait for the next
	turnPublishes = 256     // in one stanza
	pacedWait     = 20 * time.Millisecond
	storeRetry    = time.Second
)

// round is a turn each for some links of a site, over one view of the store. It is
// planned and finished under the hub's lock, and read without.
type round struct {
	site    *site
	turns   []*turn
	news    bool
	noticed uint64
	notices []notice
}

// run is the hub's loop.
func (h *hub) run(ctx context.Context, s *pubsub.Service) {
	defer h.stop()
	failing := false
	for ctx.Err() == nil {
		r := h.plan()
		if r == nil {
			select {
			case <-h.work:
			case <-ctx.Done():
			}
			continue
		}
		err := s.View(ctx, pubsub.NodeKey{Service: r.site.address}, func(root *pubsub.Tx) error {
			h.read(root, r)
			return nil
		})
		if err != nil && !failing && ctx.Err() == nil {
			s.Logger().Warn("gap: links are delayed", "error", err)
		}
		failing = err != nil
		for _, b := range h.finish(r, failing) {
			st := b.stanza()
			if err := s.Send(ctx, st); err != nil && ctx.Err() == nil && !errors.Is(err, pubsub.ErrClosed) {
				s.Logger().Error("gap: a link lost a stanza", "to", st.To.String(), "error", err)
			}
		}
	}
}

func (h *hub) stop() {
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
func (h *hub) plan() *round {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.queue) == 0 {
		return nil
	}
	s, now := h.queue[0], time.Now()
	h.queue, s.queued = h.queue[1:], false
	r, n := &round{site: s, noticed: s.noticed}, min(len(s.ready), roundLinks)
	if i := slices.IndexFunc(s.ready[:n], func(l *link) bool { return l.alone }); i >= 0 {
		n = max(i, 1)
	}
	for _, l := range s.ready[:n] {
		if l.queued = false; now.Sub(l.lastHeard) > h.limits.Silence {
			h.close(l)
		}
		if !l.closed {
			r.turns = append(r.turns, h.planTurn(l, now))
		}
	}
	if s.ready = slices.Delete(s.ready, 0, n); len(s.ready) > 0 {
		h.wakeSite(s)
	}
	r.news, s.news = s.news, false
	return r
}

func (h *hub) planTurn(l *link, now time.Time) *turn {
	// A heartbeat says that nothing is missing, so it does not rely on hints.
	poll := now.Sub(l.lastSent) >= h.heartbeat && !now.Before(l.nextPoll)
	if poll {
		l.nextPoll, l.site.news = now.Add(h.heartbeat), true
	}
	refresh := h.refresh > 0 && !now.Before(l.nextRefresh)
	if refresh {
		l.nextRefresh = now.Add(h.refresh)
	}
	if poll || refresh {
		for _, c := range l.cursors {
			c.refreshDue = c.refreshDue || refresh
			c.mark()
		}
	}
	t := &turn{
		link: l, to: l.to, repeats: slices.Clone(l.repeats[:min(len(l.repeats), turnPublishes)]),
		numbers: l.pace.spare(now, turnPublishes), budget: h.budget(l.to).spare(now, h.limits.RepairRate),
	}
	for _, c := range l.dirty {
		if c.dirty = false; c.current() {
			t.cursors = append(t.cursors, c)
		}
	}
	l.dirty = nil
	return t
}

func (h *hub) read(root *pubsub.Tx, r *round) {
	if r.news {
		r.notices = readNotices(root, r.noticed)
	}
	pages, left := pageCache{}, roundBytes
	for _, t := range r.turns {
		if t.result = (result{}); left > 0 {
			left -= t.take(h.settings, root, pages)
		}
	}
}

// finish numbers what a round has read, and returns what to send.
func (h *hub) finish(r *round, failed bool) (batches []batch) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if failed {
		r.site.news = true
	} else {
		h.heed(r.site, r.notices)
	}
	now := time.Now()
	for _, t := range r.turns {
		l := t.link
		if l.closed {
			continue
		}
		if l.alone = failed; failed {
			t.result = result{}
		}
		for _, c := range t.cursors[len(t.steps):] {
			c.mark()
		}
		if failed {
			l.timer.Reset(storeRetry)
			continue
		}
		for _, publishes := range [][]Publish{t.repeated, h.advance(t, now)} {
			if len(publishes) > 0 {
				l.stanzas++
				batches = append(batches, batch{l, l.stanzas, publishes})
			}
		}
		h.schedule(t, now)
	}
	return batches
}

// advance moves a link on by what its turn has read, and returns the new publishes.
func (h *hub) advance(t *turn, now time.Time) (publishes []Publish) {
	l, barred := t.link, false
	l.repeats = slices.Delete(l.repeats, 0, t.repeatsDone)
	for i, s := range t.steps {
		c := t.cursors[i]
		if !c.current() {
			continue
		}
		for _, out := range s.out {
			publishes = append(publishes, l.number(h.settings, out.publish, out.memo))
		}
		if c.progress = s.progress; s.more {
			c.mark()
		} else if s.ended {
			h.unfollow(l, c.topic)
			barred = barred || s.barred
		}
	}
	due := now.Sub(l.lastSent) >= h.heartbeat || (l.beatNow && len(l.dirty) == 0)
	// Only the sum tells of a barred topic, and a busy link may never be idle.
	if barred || (len(publishes) == 0 && due && t.taken && t.numbers > 0) {
		sum := l.sum()
		publishes = append(publishes, l.number(h.settings, heartbeat(l.site.address, sum), slot{seq: sum}))
	}
	if len(publishes) > 0 {
		l.lastSent, l.beatNow = now, false
		l.pace.spend(now, len(publishes))
	}
	if t.cost > 0 {
		h.budget(l.to).spend(now, t.cost)
	}
	return publishes
}

// schedule arranges a link's next turn.
func (h *hub) schedule(t *turn, now time.Time) {
	l := t.link
	switch {
	case len(l.cursors) == 0:
		h.close(l)
	case !t.taken || t.full || (len(l.repeats) > 0 && !t.paced):
		h.wake(l)
	case len(l.dirty) > 0 || t.numbers == 0 || t.paced:
		l.timer.Reset(pacedWait)
	case h.refresh > 0 && l.nextRefresh.Before(l.lastSent.Add(h.heartbeat)):
		l.timer.Reset(l.nextRefresh.Sub(now))
	default:
		l.timer.Reset(l.lastSent.Add(h.heartbeat).Sub(now))
	}
}

// batch is the publishes of one stanza.
type batch struct {
	link      *link // of which only what never changes is read
	serial    uint64
	publishes []Publish
}

func (b batch) stanza() wire.Stanza {
	l := b.link
	return wire.Stanza{
		Kind: wire.IQ, Type: wire.TypeSet, ID: stanzaPrefix(l.id) + strconv.FormatUint(b.serial, 36),
		From: l.site.address, To: l.to, Payload: []wire.Content{Query{Link: l.id, Publishes: b.publishes}.Element().Raw()},
	}
}
