package session

import (
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/gap/internal/serial"
)

// missedRefreshes is how many refresh cycles a topic outlives its last image by.
const missedRefreshes = 3

// feed is a topic of a session.
//
// Link numbers only find gaps: a narrow one may come round again while its stanza is
// still under way. What reaches the application is decided here, by the chain of source
// numbers, so a mistake of the link costs a repair and nothing else.
type feed[P any] struct {
	Copy[P]
	lost   bool // its position cannot be repaired from
	imaged time.Time
}

func (f *feed[P]) seq() uint64 { return f.Position().Seq }

func (f *feed[P]) placed() bool { return f.seq() != 0 && !f.lost }

func (f *feed[P]) expiry(cycle time.Duration) time.Time {
	if f.seq() == 0 {
		return time.Time{}
	}
	return f.imaged.Add(missedRefreshes * cycle)
}

// accept takes the link's next publish.
func (n *session[P]) accept(p P) error {
	h := n.service.Head(p)
	f := n.feeds[h.Topic]
	switch {
	case h.Kind == Heartbeat:
		n.checkSum(h.Sum)
	case f == nil:
	case h.Kind == Drop:
		n.dropped = true
		return n.drop(h.Topic)
	case h.Prev == 0:
		return n.acceptImage(f, p, h.Seq)
	case !f.placed() || h.Prev > f.seq():
		n.resync()
	case h.Seq > f.seq():
		return n.deliver(Published, f, p)
	case h.Kind == Image && h.Prev == f.seq():
		f.imaged = time.Now()
		f.Refresh(p)
	}
	return nil
}

// checkSum makes sure that the link has every topic, and has lost nothing of any.
func (n *session[P]) checkSum(sum uint64) {
	for _, f := range n.feeds {
		if f.placed() {
			sum -= f.seq()
		} else {
			sum -= serial.Awaited
		}
	}
	if sum != 0 {
		n.resync()
	} else {
		n.attempts = 0
	}
}

// acceptImage takes a part of an image that starts a topic afresh.
func (n *session[P]) acceptImage(f *feed[P], part P, seq uint64) error {
	if f.placed() {
		// The service has lost our place, or a late copy of a request made it think
		// that we have none. Source repair finds out which.
		if seq == 0 || seq > f.seq() {
			n.resync()
		}
		return nil
	}
	whole, ok := f.Join(part)
	switch {
	case !ok:
		n.resync()
	case whole != nil && f.lost:
		return n.deliver(Reset, f, *whole)
	case whole != nil:
		return n.deliver(Started, f, *whole)
	}
	return nil
}

func (n *session[P]) deliver(how Delivery, f *feed[P], p P) error {
	f.lost, n.attempts = false, 0
	if n.service.Head(p).Kind == Image {
		f.imaged = time.Now()
	}
	return f.Take(how, p)
}

// drop empties a topic. A new link then asks for its image, in case it is still there.
func (n *session[P]) drop(topic string) error {
	f := n.feeds[topic]
	if f.seq() == 0 {
		return nil
	}
	f.lost, n.attempts = true, 0
	return f.Drop()
}

// giveUp marks as lost the topics that the service could not repair from where they
// still stand, and says whether there were any.
func (n *session[P]) giveUp(asked []Position, sources []string) (found bool) {
	for _, f := range n.feeds {
		if at := f.Position(); slices.Contains(sources, at.Source) && slices.Contains(asked, at) {
			f.lost, found, n.attempts = true, true, 0
		}
	}
	return found
}
