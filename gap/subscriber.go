package gap

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Subscriber reads topics in order, each publish once, and repairs what its link
// loses. It needs Client, Service and Topics. A connection has one link to a service,
// so a second Subscriber or [Relay] on the same pair is refused while the first runs.
type Subscriber struct {
	// Client is the connection.
	Client *client.Client
	// Service is the service's address; zero means the own account.
	Service wire.JID
	// Topics are the nodes to follow.
	Topics []string
	// Await makes a missing topic a reason to wait, with all others, and not an error.
	Await bool

	// Checkpoints say where each topic stands. A topic that has one goes on from it,
	// and any other starts with an image. [Subscriber.Events] fills the map in and keeps
	// it current; while that runs, use it only from the loop's body.
	Checkpoints map[string]*Checkpoint
	// NoImages leaves every [Checkpoint.Image] as it is, to save memory.
	NoImages bool

	// ReorderWait is how long a missing publish may be merely late; zero means 50 ms.
	ReorderWait time.Duration
	// Retry is how long to wait for a repair before asking again; zero means 500 ms.
	// A request that has got no answer is repeated only once it is known to be lost.
	// Attempts at a new link back off from it, to 16 times as long.
	Retry time.Duration
	// Buffer is how many publishes may wait behind a gap, and how many stanzas for the
	// loop's body; zero means 4,096. What does not fit is fetched again.
	Buffer int
	// Logger hears of the trouble with the service that the subscriber rides out; nil
	// means [slog.Default].
	Logger *slog.Logger
}

const (
	defaultReorderWait = 50 * time.Millisecond
	defaultRetry       = 500 * time.Millisecond
)

// Checkpoint is where a topic stands. It can be saved with encoding/json; to see each
// publish once across restarts, save it together with what the event caused.
type Checkpoint struct {
	// Source and Seq are those of the last publish; Seq is zero before the first.
	Source string
	Seq    uint64
	// Image is the topic's fields. If it is not saved with the rest, it holds only
	// those that come later.
	Image Image
}

// EventKind says what an [Event] is.
type EventKind int

// The kinds of [Event].
const (
	// Published is the next publish of a topic.
	Published EventKind = iota + 1
	// Started is the first image of a topic that had no checkpoint.
	Started
	// Reset is an image after publishes were lost for good, or the rules on who sees
	// what changed. What was derived from the topic must be built again from it.
	Reset
	// Dropped says that a topic was deleted, may no longer be read, or missed three
	// refresh cycles. Its image is now empty, and if it comes back that is a Reset.
	Dropped
	// Overdue says that heartbeats have stopped, so data may be stale. It has no
	// topic, and comes once for each silence. The subscriber keeps trying.
	Overdue
	// Restored says that the silence is over.
	Restored
)

// Event is what a [Subscriber] tells its application.
type Event struct {
	// Kind says what happened.
	Kind EventKind
	// Publish is an image for [Started] and [Reset], and a drop for [Dropped].
	Publish
	// Checkpoint is the topic's, with the publish applied. Later events change it.
	Checkpoint *Checkpoint
}

// Events subscribes, and yields events until the loop ends or an error is yielded.
// It rides out losses, reconnections and restarts of the service.
//
// It fails at once without a Client or a topic, or if the client has a subscriber at
// the service already. Later errors include ctx's, [client.ErrClosed],
// [errors.ErrUnsupported], [client.ErrBadReply] if the service's [Info] is malformed,
// and the [*wire.Error] with which it refuses a topic, as when that is missing or forbidden.
func (s *Subscriber) Events(ctx context.Context) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		emit := func(e Event) error {
			if !yield(e, nil) {
				return errStopped
			}
			return nil
		}
		if err := s.run(ctx, emit, func() error { return nil }); !errors.Is(err, errStopped) {
			yield(Event{}, err)
		}
	}
}

var errStopped = errors.New("gap: the loop has ended")
