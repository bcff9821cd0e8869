// Package link is the service's end of links: numbered streams of publishes, each to one
// subscriber. A link is only positions in its topics, so one that lags costs no memory.
//
// A sender numbers, remembers and paces one link's publishes, with no clock or goroutine
// of its own. A turn decides what a link sends next. The [Hub] holds the links, and its
// one loop gives each a bounded turn.
//
// The package knows neither how topics are stored nor who may read them, which is the
// [Host]'s business, nor what a publish looks like, which is the [Wire]'s. P is the type
// of a publish.
package link

import (
	"context"

	"github.com/pubsubx/pubsubx/gap/internal/notice"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Frame is a publish, with what a link must know of it or decides about it.
type Frame[P any] struct {
	Publish P
	// Size is at least how many bytes it takes in a stanza.
	Size int
	// Seq is its source number, or zero.
	Seq uint64
	// Number is its link number, and Prev the topic's previous Seq on the link.
	Number, Prev uint64
}

// Wire makes the publishes that come from no topic, and the payloads of stanzas.
type Wire[P any] interface {
	Heartbeat(service wire.JID, sum uint64) Frame[P]
	// Drop says that a topic leaves the link.
	Drop(service wire.JID, topic string) Frame[P]
	Payload(link uint64, frames []Frame[P]) wire.Content
}

// Host is the service that a hub runs in.
type Host[P any] interface {
	// View calls read, perhaps more than once, with a snapshot of an address's topics.
	// What it has read counts only if there is no error.
	View(ctx context.Context, service wire.JID, read func(View[P])) error
	// Send passes a stanza on. One that it cannot is as good as lost in transit.
	Send(ctx context.Context, st wire.Stanza)
}

// View is a snapshot of the topics of one address.
type View[P any] interface {
	// Room is how many bytes of frames go into a stanza.
	Room() int
	// Notices returns those after a number.
	Notices(after uint64) []notice.Notice
	// Topic returns a topic as a subscriber may know it, or nil if it may not follow it.
	// The position is where the link stands, or zero: if the topic that had it has ended,
	// that one is meant, and not a successor. The result is valid until the next call.
	Topic(name string, subscriber wire.JID, position uint64) Topic[P]
}

// Topic is one subscriber's view of a topic. A position in it is a revision.
type Topic[P any] interface {
	// Revision is the present position. If it is final the topic has ended, and is not
	// asked for an Image.
	Revision() (revision uint64, final bool)
	// Horizon is the earliest position at which an image is still of use.
	Horizon() uint64

	// Next returns what follows a position that is not the present one, unless that
	// history is gone. The caller means to go on for up to ahead steps.
	Next(after uint64, ahead int) (Step[P], bool)
	// Repeats says whether Again is likely to succeed, at less cost.
	Repeats(seq uint64) bool
	// Again returns a publish that Next has shown, if the subscriber may still have it.
	Again(seq uint64) (Frame[P], bool)

	// Rebuilds says whether an image may make up for history that is gone.
	Rebuilds() bool
	// Image returns the part of the image at a place. With chase, the parts also carry
	// what changes between them; without, they leave that to Next.
	Image(at Place, chase bool) Part[P]
	// Stands says whether the subscriber may still have a part that was read at a revision.
	Stands(part P, read uint64) bool
}

// Step is a stretch of a topic's history with at most one publish.
type Step[P any] struct {
	Frame[P]
	// Shown says whether the frame is to be sent.
	Shown bool
	// To is the position after it.
	To uint64
}

// Place is where an image goes on; the zero value is its start.
type Place struct {
	// Start is the revision at which the first part was read.
	Start uint64
	// After is the revision that the parts so far reach.
	After uint64
}

// Part is a part of an image.
type Part[P any] struct {
	Frame[P]
	// Next is zero in the last.
	Next Place
	// Read is the revision at which it was read, and Bytes how much of it was.
	Read  uint64
	Bytes int
	// Passed is how many hidden items were read for it.
	Passed int
}
