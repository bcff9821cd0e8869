package link

import (
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pubsubx/pubsubx/gap/internal/serial"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Config is a hub's settings. All but Refresh must be positive.
type Config struct {
	Width serial.Width
	// Heartbeat is how long a link may be idle, Silence how long it may go without an
	// answer, and Refresh how often it repeats its images.
	Heartbeat, Silence, Refresh time.Duration
	// History is how many publishes a link can repeat.
	History int
	// RepairRate is how much [Cost] a bare JID may cause in a second.
	RepairRate int

	Links, LinksPerEntity, TopicsPerLink int
}

// Hub holds the links of one instance. Its methods are safe for concurrent use.
type Hub[P any] struct {
	config     Config
	wire       Wire[P]
	work       chan struct{} // holds a token while a site may be queued
	departures chan struct{}

	mu        sync.Mutex
	sites     map[wire.JID]*site[P]
	queue     []*site[P]
	perEntity map[wire.JID]int
	links     int
	budgets   *lru.Cache[wire.JID, *bucket] // for repair, by bare JID
	departed  map[wire.JID][]Follower
	stopped   bool
}

// site is the links of one service address.
type site[P any] struct {
	address   wire.JID
	links     map[wire.JID]*link[P]
	followers map[string]map[*cursor[P]]bool // by topic
	ready     lanes[*link[P]]
	noticed   uint64 // the last notice read
	news      bool   // there may be later ones
	queued    bool
}

// NewHub returns a hub, which sends nothing before [Hub.Run].
func NewHub[P any](c Config, w Wire[P]) *Hub[P] {
	h := &Hub[P]{
		config: c, wire: w, work: make(chan struct{}, 1), departures: make(chan struct{}, 1),
		sites: map[wire.JID]*site[P]{}, perEntity: map[wire.JID]int{}, departed: map[wire.JID][]Follower{},
	}
	h.budgets, _ = lru.New[wire.JID, *bucket](c.Links) // fails only for a size below 1
	return h
}

// Ref is the link that a request means.
type Ref struct {
	Service, Subscriber wire.JID
	// ID, if set, is the one that the link must have.
	ID uint64
	// New means none that exists.
	New bool
}

// The methods of this file need the lock held.

// held returns the subscriber's link, whether or not the request means it.
func (h *Hub[P]) held(r Ref) *link[P] {
	if s := h.sites[r.Service]; s != nil {
		return s.links[r.Subscriber]
	}
	return nil
}

func (h *Hub[P]) find(r Ref) *link[P] {
	if l := h.held(r); l != nil && !r.New && (r.ID == 0 || r.ID == l.id) {
		return l
	}
	return nil
}

func (h *Hub[P]) open(r Ref, id uint64) *link[P] {
	h.close(h.held(r))
	s := h.sites[r.Service]
	if s == nil {
		s = &site[P]{address: r.Service, links: map[wire.JID]*link[P]{}, followers: map[string]map[*cursor[P]]bool{}, noticed: id, news: true}
		h.sites[r.Service] = s
	}
	now := time.Now()
	l := &link[P]{
		sender: newSender[P](&h.config, now), site: s, to: r.Subscriber, id: id, cursors: map[string]*cursor[P]{},
		lastHeard: now, nextRefresh: now.Add(h.config.Refresh),
	}
	l.timer = time.AfterFunc(h.config.Heartbeat, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.wake(l)
	})
	s.links[l.to] = l
	h.links++
	h.perEntity[l.to.Bare()]++
	return l
}

func (h *Hub[P]) close(l *link[P]) {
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

func (h *Hub[P]) follow(l *link[P], start Start[P], request uint64) {
	h.unfollow(l, start.topic)
	c, followers := &cursor[P]{link: l, topic: start.topic, request: request, progress: start.progress}, l.site.followers
	if followers[c.topic] == nil {
		followers[c.topic] = map[*cursor[P]]bool{}
	}
	followers[c.topic][c], l.cursors[c.topic] = true, c
	c.mark()
}

func (h *Hub[P]) unfollow(l *link[P], topic string) {
	c, s := l.cursors[topic], l.site
	if c == nil {
		return
	}
	if delete(s.followers[topic], c); len(s.followers[topic]) == 0 {
		delete(s.followers, topic)
	}
	delete(l.cursors, topic)
	h.departed[s.address] = append(h.departed[s.address], c.follower())
	signal(h.departures)
}

func signal(token chan struct{}) {
	select {
	case token <- struct{}{}:
	default:
	}
}

// leave takes topics off a link, or all if none is named. A link ends with its last.
func (h *Hub[P]) leave(l *link[P], topics []string) {
	for _, topic := range topics {
		h.unfollow(l, topic)
	}
	if len(topics) == 0 || len(l.cursors) == 0 {
		h.close(l)
	}
}

// wake gives a link a turn.
func (h *Hub[P]) wake(l *link[P]) {
	if !l.queued && !l.closed {
		l.queued = true
		l.site.ready.push(h.laneOf(l), l)
		h.wakeSite(l.site)
	}
}

// manyLinks is how many links an account may have before they share a lane.
const manyLinks = 8

// laneOf puts a link with the others that have the same cause to be busy: an account with
// many links, or a topic with many followers.
func (h *Hub[P]) laneOf(l *link[P]) lane {
	switch account := l.to.Bare(); {
	case h.perEntity[account] > manyLinks:
		return lane{account: account}
	case len(l.dirty) > 0:
		return lane{topic: l.dirty[0].topic}
	}
	return lane{}
}

func (h *Hub[P]) wakeFollowers(cursors map[*cursor[P]]bool) {
	for c := range cursors {
		c.mark()
		h.wake(c.link)
	}
}

func (h *Hub[P]) wakeSite(s *site[P]) {
	if !s.queued {
		s.queued = true
		h.queue = append(h.queue, s)
	}
	signal(h.work)
}

func (h *Hub[P]) budget(entity wire.JID) *bucket {
	b, ok := h.budgets.Get(entity.Bare())
	if !ok {
		// A bucket that has filled up again is as good as none.
		for _, old, ok := h.budgets.GetOldest(); ok && old.level(time.Now()) == old.rate; _, old, ok = h.budgets.GetOldest() {
			h.budgets.RemoveOldest()
		}
		b = &bucket{rate: float64(h.config.RepairRate)}
		h.budgets.Add(entity.Bare(), b)
	}
	return b
}

// spareBudget is how much of an entity's repair rate a turn may use. Most use none, so it
// makes no bucket.
func (h *Hub[P]) spareBudget(entity wire.JID, now time.Time) int {
	b, ok := h.budgets.Peek(entity.Bare())
	if !ok {
		full := bucket{rate: float64(h.config.RepairRate), at: now}
		return full.spare(now, h.config.RepairRate)
	}
	return b.spare(now, h.config.RepairRate)
}
