package link

import "github.com/pubsubx/pubsubx/pubsub/wire"

// Follower is a topic on a link, as one request started it.
type Follower struct {
	Topic      string
	Subscriber wire.JID
	// Request is the id that was given to [Hub.Follow].
	Request uint64
}

func (c *cursor[P]) follower() Follower { return Follower{c.topic, c.link.to, c.request} }

// Followers lists them for each service address.
func (h *Hub[P]) Followers() map[wire.JID][]Follower {
	h.mu.Lock()
	defer h.mu.Unlock()
	all := map[wire.JID][]Follower{}
	for address, s := range h.sites {
		for _, l := range s.links {
			for _, c := range l.cursors {
				all[address] = append(all[address], c.follower())
			}
		}
	}
	return all
}

// Departures gets a value when [Hub.Departed] may have something to return.
func (h *Hub[P]) Departures() <-chan struct{} { return h.departures }

// Departed returns the followers that have ended since the last call, by service address.
// The hub keeps them until then.
func (h *Hub[P]) Departed() map[wire.JID][]Follower {
	h.mu.Lock()
	defer h.mu.Unlock()
	departed := h.departed
	h.departed = map[wire.JID][]Follower{}
	return departed
}

// Watched returns the position since which the subscriber's link, whether or not the
// request means it, has found at every turn that it may follow a topic.
func (h *Hub[P]) Watched(r Ref, topic string) (since uint64, ok bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if l := h.held(r); l != nil && l.cursors[topic] != nil {
		since = l.cursors[topic].from
	}
	return since, since != 0
}
