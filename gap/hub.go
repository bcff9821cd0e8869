package gap

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// hub holds the links of one [pubsub.Service]. A link is only positions in journals,
// so one that lags costs no memory. One loop serves them all, a bounded turn each.
type hub struct {
	*settings
	instance string        // tells its own notices from others'
	work     chan struct{} // holds a token while a site may be queued

	mu        sync.Mutex
	sites     map[wire.JID]*site
	queue     []*site
	followers map[pubsub.NodeKey]map[*cursor]bool
	perEntity map[wire.JID]int
	links     int
	budgets   *lru.Cache[wire.JID, *bucket] // for repair, by bare JID
	stopped   bool
}

// site is the links of one service address.
type site struct {
	address wire.JID
	links   map[wire.JID]*link
	ready   []*link
	noticed uint64 // the last notice read
	news    bool   // there may be later ones
	queued  bool
}

func newHub(s *settings) *hub {
	h := &hub{
		settings: s, instance: newInstance(), work: make(chan struct{}, 1),
		sites: map[wire.JID]*site{}, followers: map[pubsub.NodeKey]map[*cursor]bool{}, perEntity: map[wire.JID]int{},
	}
	h.budgets, _ = lru.New[wire.JID, *bucket](s.limits.Links) // fails only for a size below 1
	return h
}

// peer names a link.
type peer struct{ service, subscriber wire.JID }

// The methods down to the next such comment need the lock held.

func (h *hub) find(p peer) *link {
	if s := h.sites[p.service]; s != nil {
		return s.links[p.subscriber]
	}
	return nil
}

// findAs returns the link that a request means, which may name it.
func (h *hub) findAs(p peer, q *Query) *link {
	if l := h.find(p); l != nil && !q.NewLink && (q.Link == 0 || q.Link == l.id) {
		return l
	}
	return nil
}

func (h *hub) open(p peer, id uint64) *link {
	h.close(h.find(p))
	s := h.sites[p.service]
	if s == nil {
		s = &site{address: p.service, links: map[wire.JID]*link{}, noticed: id, news: true}
		h.sites[p.service] = s
	}
	now := time.Now()
	l := &link{
		site: s, to: p.subscriber, id: id, cursors: map[string]*cursor{}, pace: bucket{rate: float64(h.width.half()) / 1.5},
		lastSent: now, lastHeard: now, nextRefresh: now.Add(h.refresh),
	}
	l.timer = time.AfterFunc(h.heartbeat, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.wake(l)
	})
	s.links[l.to] = l
	h.links++
	h.perEntity[l.to.Bare()]++
	return l
}

func (h *hub) close(l *link) {
	if l == nil || l.closed {
		return
	}
	l.closed = true
	l.timer.Stop()
	for topic := range l.cursors {
		h.unfollow(l, topic)
	}
	if delete(l.site.links, l.to); len(l.site.links) == 0 {
		delete(h.sites, l.site.address)
	}
	h.links--
	if h.perEntity[l.to.Bare()]--; h.perEntity[l.to.Bare()] == 0 {
		delete(h.perEntity, l.to.Bare())
	}
}

func (h *hub) unfollow(l *link, topic string) {
	key := pubsub.NodeKey{Service: l.site.address, Node: topic}
	if delete(h.followers[key], l.cursors[topic]); len(h.followers[key]) == 0 {
		delete(h.followers, key)
	}
	delete(l.cursors, topic)
}

// leave takes topics off a link, or all if none is named. A link ends with its last.
func (h *hub) leave(l *link, topics []string) {
	for _, topic := range topics {
		h.unfollow(l, topic)
	}
	if len(topics) == 0 || len(l.cursors) == 0 {
		h.close(l)
	}
}

// wake gives a link a turn.
func (h *hub) wake(l *link) {
	if !l.queued && !l.closed {
		l.queued = true
		l.site.ready = append(l.site.ready, l)
		h.wakeSite(l.site)
	}
}

func (h *hub) wakeSite(s *site) {
	if !s.queued {
		s.queued = true
		h.queue = append(h.queue, s)
	}
	select {
	case h.work <- struct{}{}:
	default:
	}
}

func (h *hub) budget(entity wire.JID) *bucket {
	b, ok := h.budgets.Get(entity.Bare())
	if !ok {
		// A bucket that has filled up again is as good as none.
		for _, old, ok := h.budgets.GetOldest(); ok && old.level(time.Now()) == old.rate; _, old, ok = h.budgets.GetOldest() {
			h.budgets.RemoveOldest()
		}
		b = &bucket{rate: float64(h.limits.RepairRate)}
		h.budgets.Add(entity.Bare(), b)
	}
	return b
}

// The methods from here on take the lock.

// admitRepair refuses an entity that has used up its repair rate.
func (h *hub) admitRepair(entity wire.JID) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.budget(entity).level(time.Now()) < 1 {
		return errBusy("the repair rate per entity and second", h.limits.RepairRate)
	}
	return nil
}

func (h *hub) charge(entity wire.JID, cost int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.budget(entity).spend(time.Now(), cost)
}

func errBusy(what string, limit int) error {
	return refuse(wire.Wait, wire.ResourceConstraint, "%s is limited to %d", what, limit)
}

// admitTopics holds the link that a request would open or extend to the limits.
func (h *hub) admitTopics(p peer, q *Query, starts map[string]progress) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	topics := len(starts)
	if l := h.findAs(p, q); l != nil {
		for topic := range l.cursors {
			if _, again := starts[topic]; !again {
				topics++
			}
		}
	}
	switch {
	case topics > h.limits.TopicsPerLink:
		return errLimit("the number of topics per link", h.limits.TopicsPerLink)
	case h.find(p) != nil:
	case h.links >= h.limits.Links:
		return errBusy("the number of links", h.limits.Links)
	case h.perEntity[p.subscriber.Bare()] >= h.limits.LinksPerEntity:
		return errBusy("the number of links per entity", h.limits.LinksPerEntity)
	}
	return nil
}

// follow starts topics on the link that a request means, or on a new one with an id.
func (h *hub) follow(p peer, q *Query, id uint64, topics []string, starts map[string]progress) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.stopped {
		return
	}
	l := h.findAs(p, q)
	if l == nil {
		l = h.open(p, id)
		l.beatNow = q.NewLink // it waits for the link even if there is nothing to send
	}
	for _, topic := range topics {
		h.unfollow(l, topic)
		c, key := &cursor{link: l, topic: topic, progress: starts[topic]}, pubsub.NodeKey{Service: p.service, Node: topic}
		if h.followers[key] == nil {
			h.followers[key] = map[*cursor]bool{}
		}
		h.followers[key][c], l.cursors[topic] = true, c
		c.mark()
	}
	l.lastHeard = time.Now()
	h.wake(l)
}

// unsubscribe takes topics off a link, or all if none is named.
func (h *hub) unsubscribe(p peer, topics []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if l := h.find(p); l != nil {
		h.leave(l, topics)
	}
}

// topics lists those of the link that a request means.
func (h *hub) topics(p peer, q *Query) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if l := h.findAs(p, q); l != nil {
		return slices.Sorted(maps.Keys(l.cursors))
	}
	return nil
}

// recall looks up a request's link gaps. The link is nil if they cannot be repeated.
func (h *hub) recall(p peer, q *Query) (*link, []repeat, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	l := h.findAs(p, q)
	if l == nil {
		return nil, nil, nil
	}
	l.lastHeard = time.Now()
	repeats, ok := l.recall(h.settings, q.LinkGaps)
	switch {
	case !ok || slices.ContainsFunc(repeats, func(r repeat) bool { return r.topic != "" && l.cursors[r.topic] == nil }):
		return nil, nil, nil
	case len(l.repeats) >= h.limits.LinkHistory:
		return nil, nil, errBusy("the number of publishes that wait for link repair", h.limits.LinkHistory)
	}
	return l, repeats, nil
}

// repeat queues publishes to be sent again. Past the bound they count as lost in transit.
func (h *hub) repeat(l *link, repeats []repeat) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(l.repeats) < 2*h.limits.LinkHistory {
		l.repeats = append(l.repeats, repeats...)
		h.budget(l.to).spend(time.Now(), len(repeats))
		h.wake(l)
	}
}

func (h *hub) updated(key pubsub.NodeKey) {
	h.mu.Lock()
	defer h.mu.Unlock()
	wakeAll := func(cursors map[*cursor]bool) {
		for c := range cursors {
			c.mark()
			h.wake(c.link)
		}
	}
	if key != (pubsub.NodeKey{}) {
		wakeAll(h.followers[key])
		if key.Node == "" && h.sites[key.Service] != nil {
			h.sites[key.Service].news = true
			h.wakeSite(h.sites[key.Service])
		}
		return
	}
	for _, s := range h.sites {
		s.news = true
	}
	for _, cursors := range h.followers {
		wakeAll(cursors)
	}
}

func (h *hub) gone(tx *pubsub.Tx, entity wire.JID) error {
	if key := tx.Key(); key.Node == "" {
		tx.OnCommit(func() { h.unsubscribe(peer{key.Service, entity}, nil) })
	}
	return nil
}

// stanzaPrefix begins the id of each of a link's stanzas, so that a late answer is not
// taken for one to its successor.
func stanzaPrefix(link uint64) string { return "gap-" + strconv.FormatUint(link, 36) + "-" }

func (h *hub) reply(st wire.Stanza) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch l := h.find(peer{st.To, st.From}); {
	case l == nil || !strings.HasPrefix(st.ID, stanzaPrefix(l.id)):
	case st.Type == wire.TypeError:
		h.close(l)
	default:
		l.lastHeard = time.Now()
	}
}
