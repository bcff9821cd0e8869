package gap

import (
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// missedRefreshes is how many refresh cycles a topic outlives its last image by.
const missedRefreshes = 3

// feed is a topic of a session.
//
// Link numbers only find gaps: a narrow one may come round again while its stanza is
// still under way. What reaches the application is decided here, by the chain of source
// numbers, so a mistake of the link costs a repair and nothing else.
type feed struct {
	*Checkpoint
	lost   bool // the checkpoint cannot be repaired from
	parts  assembly
	imaged time.Time
}

func (f *feed) placed() bool { return f.Seq != 0 && !f.lost }

func (f *feed) expiry(cycle time.Duration) time.Time {
	if f.Seq == 0 {
		return time.Time{}
	}
	return f.imaged.Add(missedRefreshes * cycle)
}

// accept takes the link's next publish.
func (n *session) accept(p Publish) error {
	f := n.feeds[p.Topic]
	switch {
	case p.Topic == HeartbeatTopic:
		n.checkSum(p.Sum)
	case f == nil:
	case p.Type == TypeDrop && p.SourceSeq == 0:
		return n.drop(p.Topic)
	case p.Prev == 0:
		return n.acceptImage(f, p)
	case !f.placed() || p.Prev > f.Seq:
		n.resync()
	case p.SourceSeq > f.Seq:
		return n.deliver(Published, f, p)
	case p.Type == TypeImage && p.Prev == f.Seq: // a refresh
		if f.imaged = time.Now(); p.Next == "" && !n.NoImages {
			f.Image.Apply(p)
		}
	}
	return nil
}

// checkSum makes sure that the link has every topic, and has lost nothing of any.
func (n *session) checkSum(sum uint64) {
	for _, f := range n.feeds {
		if f.placed() {
			sum -= f.Seq
		} else {
			sum -= awaited
		}
	}
	if sum != 0 {
		n.resync()
	} else {
		n.attempts = 0
	}
}

// acceptImage takes a part of an image that starts a topic afresh.
func (n *session) acceptImage(f *feed, part Publish) error {
	if f.placed() {
		// The service has lost our place, or a late copy of a request made it think
		// that we have none. Source repair finds out which.
		if part.SourceSeq == 0 || part.SourceSeq > f.Seq {
			n.resync()
		}
		return nil
	}
	whole, ok := f.parts.add(part)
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

func (n *session) deliver(kind EventKind, f *feed, p Publish) error {
	f.Source, f.Seq, f.lost, n.attempts = p.Source, p.SourceSeq, kind == Dropped, 0
	if p.Type.replaces() {
		f.imaged = time.Now()
	}
	if !n.NoImages {
		f.Image.Apply(p)
	}
	return n.emit(Event{Kind: kind, Publish: p, Checkpoint: f.Checkpoint})
}

// drop empties a topic, and asks for its image in case it is still there.
func (n *session) drop(topic string) error {
	n.resync()
	if f := n.feeds[topic]; f.Seq != 0 {
		return n.deliver(Dropped, f, Publish{Topic: topic, Type: TypeDrop, Source: f.Source})
	}
	return nil
}

// giveUp marks as lost the topics that the service could not repair from where they
// still stand, and says whether there were any.
func (n *session) giveUp(asked []SourceGap, named *wire.Element) (found bool) {
	for source := range named.All(wire.NSPubSubX, "source") {
		for _, f := range n.feeds {
			if f.Source == source.Attr("ns") && slices.Contains(asked, SourceGap{f.Source, f.Seq}) {
				f.lost, found, n.attempts = true, true, 0
			}
		}
	}
	return found
}
