package link

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/gap/internal/serial"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func errLimit(t wire.ErrorType, c wire.Condition, what string, limit int) error {
	return wire.NewError(t, c, fmt.Sprintf("%s is limited to %d", what, limit))
}

func errBusy(what string, limit int) error {
	return errLimit(wire.Wait, wire.ResourceConstraint, what, limit)
}

// AdmitRepair refuses an entity that has used up its repair rate.
func (h *Hub[P]) AdmitRepair(entity wire.JID) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.budget(entity).level(time.Now()) < 1 {
		return errBusy("the repair rate per entity and second", h.config.RepairRate)
	}
	return nil
}

// Charge counts a cost against an entity's repair rate.
func (h *Hub[P]) Charge(entity wire.JID, cost int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.budget(entity).spend(time.Now(), cost)
}

// Admit holds the link that [Hub.Follow] would open or extend to the limits.
func (h *Hub[P]) Admit(r Ref, starts []Start[P]) error {
	topics := map[string]bool{}
	for _, s := range starts {
		topics[s.topic] = true
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if l := h.find(r); l != nil {
		for topic := range l.cursors {
			topics[topic] = true
		}
	}
	switch c := &h.config; {
	case len(topics) > c.TopicsPerLink:
		return errLimit(wire.Modify, wire.PolicyViolation, "the number of topics per link", c.TopicsPerLink)
	case h.held(r) != nil:
	case h.links >= c.Links:
		return errBusy("the number of links", c.Links)
	case h.perEntity[r.Subscriber.Bare()] >= c.LinksPerEntity:
		return errBusy("the number of links per entity", c.LinksPerEntity)
	}
	return nil
}

// Follow starts topics on a link, or else on a new one with an id. That is the number
// of the request's notice. Of two starts of one topic the later counts.
func (h *Hub[P]) Follow(r Ref, id uint64, starts []Start[P]) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.stopped {
		return
	}
	l := h.find(r)
	if l == nil {
		l = h.open(r, id)
		l.beatNow = r.New // it waits for the link even if there is nothing to send
	}
	for _, s := range starts {
		h.follow(l, s, id)
	}
	l.lastHeard = time.Now()
	h.wake(l)
}

// Unfollow takes topics off a subscriber's link, or all if none is named.
func (h *Hub[P]) Unfollow(service, subscriber wire.JID, topics []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if l := h.held(Ref{Service: service, Subscriber: subscriber}); l != nil {
		h.leave(l, topics)
	}
}

// Topics lists those of a link.
func (h *Hub[P]) Topics(r Ref) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if l := h.find(r); l != nil {
		return slices.Sorted(maps.Keys(l.cursors))
	}
	return nil
}

// Repair is publishes that a link could send again.
type Repair[P any] struct {
	link  *link[P]
	slots []serial.Numbered[slot[P]]
}

// Recall looks up a link's gaps. It returns nil if the link cannot repeat them.
func (h *Hub[P]) Recall(r Ref, gaps []serial.Gap) (*Repair[P], error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	l := h.find(r)
	if l == nil {
		return nil, nil
	}
	l.lastHeard = time.Now()
	left := func(s serial.Numbered[slot[P]]) bool { return s.Value.topic != "" && l.cursors[s.Value.topic] == nil }
	switch slots, ok := l.recall(gaps); {
	case !ok || slices.ContainsFunc(slots, left):
		return nil, nil
	case len(l.repeats) >= h.config.History:
		return nil, errBusy("the number of publishes that wait for link repair", h.config.History)
	default:
		return &Repair[P]{l, slots}, nil
	}
}

// Stands says whether the subscriber may still have all the publishes. Open returns
// each of their topics, or the error that ends the check.
func (r *Repair[P]) Stands(open func(topic string) (Topic[P], error)) (bool, error) {
	topics := map[string]Topic[P]{}
	for _, n := range r.slots {
		s := n.Value
		if s.topic == "" {
			continue
		}
		if topics[s.topic] == nil {
			topic, err := open(s.topic)
			if err != nil {
				return false, err
			}
			topics[s.topic] = topic
		}
		if topic := topics[s.topic]; (s.held == nil && !topic.Repeats(s.seq)) || (s.held != nil && !topic.Stands(s.held.Publish, s.seq)) {
			return false, nil
		}
	}
	return true, nil
}

// Repeat has the publishes sent again. Past a bound they count as lost in transit.
func (h *Hub[P]) Repeat(r *Repair[P]) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if l := r.link; len(l.repeats) < 2*h.config.History {
		l.repeats = append(l.repeats, r.slots...)
		h.budget(l.to).spend(time.Now(), len(r.slots))
		h.wake(l)
	}
}

// Changed reports that a topic was written. The empty name stands for the address's
// notices, and a zero address for anything.
func (h *Hub[P]) Changed(service wire.JID, topic string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch s := h.sites[service]; {
	case service.IsZero() && topic == "":
		for _, s := range h.sites {
			s.news = true
			for _, cursors := range s.followers {
				h.wakeFollowers(cursors)
			}
		}
	case s == nil:
	case topic == "":
		s.news = true
		h.wakeSite(s)
	default:
		h.wakeFollowers(s.followers[topic])
	}
}

// stanzaPrefix begins the id of each of a link's stanzas, so that a late answer is not
// taken for one to its successor.
func stanzaPrefix(link uint64) string { return "gap-" + strconv.FormatUint(link, 36) + "-" }

// Reply takes an IQ result or error. One to a link's stanza keeps it alive, or closes it.
func (h *Hub[P]) Reply(st wire.Stanza) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch l := h.held(Ref{Service: st.To, Subscriber: st.From}); {
	case l == nil || !strings.HasPrefix(st.ID, stanzaPrefix(l.id)):
	case st.Type == wire.TypeError:
		h.close(l)
	default:
		l.lastHeard = time.Now()
	}
}
