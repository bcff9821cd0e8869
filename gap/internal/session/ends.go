// Package session is the subscriber's end of a link. It puts publishes in order, notices
// what is missing, and steps down from link repair to source repair to an image.
//
// It stands between a [Service], which speaks the wire, and an [Application], which keeps
// the copies. P is the type of a publish, of which it knows only the [Head].
package session

import (
	"context"
	"log/slog"
	"time"

	"github.com/pubsubx/pubsubx/gap/internal/serial"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Config says what to follow, and how patiently. Its numbers must be positive.
type Config struct {
	// Address names the service in errors.
	Address wire.JID
	Topics  []string
	// Await makes a missing topic a reason to wait, and not an error.
	Await bool
	// Heartbeat is assumed until the service has given its terms.
	Heartbeat time.Duration
	// ReorderWait is how long a missing publish may be merely late, and Retry how long
	// to wait for a repair.
	ReorderWait, Retry time.Duration
	// Buffer is how many publishes may wait behind a gap.
	Buffer int
	Logger *slog.Logger
}

// Service is the other end. Its methods are called from several goroutines, and return
// when ctx ends.
type Service[P any] interface {
	// Receive returns the next stanza of any link. The errors ErrReconnected and
	// ErrOverflow of package client say that some were lost; others end the session.
	Receive(ctx context.Context) (Push[P], error)
	// Head describes a publish.
	Head(p P) Head
	// Terms asks for them. ErrUnsupported and the client's ErrBadReply end the session.
	Terms(ctx context.Context) (Terms, error)
	// Repair asks for a link's numbers again.
	Repair(ctx context.Context, link uint64, gaps []serial.Gap) error
	// Open asks for a new link, on which some topics resume and the fresh ones start
	// with an image. If it is refused for sources whose history is gone, it names them.
	Open(ctx context.Context, resume []Position, fresh []string) (unrepairable []string, err error)
}

// Terms are what a service says of its links. Refresh is zero if it repeats no images.
type Terms struct {
	Width              serial.Width
	Heartbeat, Refresh time.Duration
}

// Push is the publishes of one stanza. Of two links the later has the higher id.
type Push[P any] struct {
	Link      uint64
	Publishes []P
}

// Head is what a session needs to know of a publish.
type Head struct {
	Kind  Kind
	Topic string
	// Number is its link number, Seq its source number, and Prev the topic's Seq before.
	Number, Seq, Prev uint64
	// Sum is a heartbeat's.
	Sum uint64
}

// Kind is a kind of publish.
type Kind int

// The kinds.
const (
	Change    Kind = iota // any but the following
	Image                 // it replaces the copy
	Drop                  // the topic has left the link
	Heartbeat             // it has no topic
)

// Position is a copy's source, and its last source number or zero.
type Position struct {
	Source string
	Seq    uint64
}

// Application is called from the goroutine of [Run], which its errors end.
type Application[P any] interface {
	// Copy returns that of a topic.
	Copy(topic string) Copy[P]
	// Overdue says that heartbeats have stopped, or with false that they are back.
	Overdue(overdue bool) error
	// Flush is called before each wait.
	Flush() error
}

// Copy is what the application has of a topic.
type Copy[P any] interface {
	Position() Position
	// Join takes a part of an image, and returns the whole after the last. It reports
	// false for a part that does not follow the one before.
	Join(part P) (whole *P, ok bool)
	// Take applies a publish, and moves the position to it.
	Take(how Delivery, p P) error
	// Refresh gets an image, or its first part, that repeats the position.
	Refresh(image P)
	// Drop empties the copy, and sets its Seq to zero.
	Drop() error
}

// Delivery says how a publish relates to those before.
type Delivery int

// The deliveries.
const (
	Published Delivery = iota // it is the next
	Started                   // it is the first image
	Reset                     // it is an image after a loss
)
