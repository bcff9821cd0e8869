package gap

import (
	"time"

	"github.com/pubsubx/pubsubx/gap/internal/serial"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Option configures [Extension].
type Option func(*settings)

type settings struct {
	heartbeat, refresh time.Duration
	width              Width
	limits             Limits
	scheme             *Scheme
	mayRebuild         func(*pubsub.Tx, wire.JID, Rebuild) bool
}

// DefaultHeartbeat is how long a link may be idle unless [WithHeartbeat] says otherwise.
const DefaultHeartbeat = 5 * time.Second

const defaultLinkBits Width = 32

// WithHeartbeat sets how long a link may be idle, from a millisecond up.
func WithHeartbeat(d time.Duration) Option {
	return func(s *settings) { s.heartbeat = max(positiveOr(d, DefaultHeartbeat), time.Millisecond) }
}

// WithLinkBits sets the width of link numbers, from 4 to 64; the default is 32. A
// link uses at most half its numbers in a second, so a narrow one is slow.
func WithLinkBits(w Width) Option {
	return func(s *settings) { s.width = min(max(positiveOr(w, defaultLinkBits), 4), 64) }
}

// WithRefresh has every link send the image of each of its topics again at this
// interval. The default is zero, for never.
func WithRefresh(d time.Duration) Option {
	return func(s *settings) { s.refresh = max(d, 0).Round(time.Millisecond) }
}

// WithLimits replaces the defaults of those limits that are positive in l.
func WithLimits(l Limits) Option { return func(s *settings) { s.limits = l } }

// Limits bound what subscribers may cost. A request past one is refused with an error
// that names it.
type Limits struct {
	// Links is how many links an instance holds, and LinksPerEntity how many of them
	// one bare JID may have.
	Links, LinksPerEntity int
	// TopicsPerLink is how many topics a link carries.
	TopicsPerLink int
	// LinkHistory is how many of its latest publishes a link can repeat.
	LinkHistory int
	// RepairRate is how much one bare JID may have repaired or rebuilt in a second.
	// Each request, publish and KiB counts as one.
	RepairRate int
	// Journal is the highest value of a node's [FieldJournal].
	Journal int
	// Silence is how long a link may go without an answer. It is raised to four heartbeats.
	Silence time.Duration
}

// DefaultLimits returns the limits that hold unless [WithLimits] changes them.
func DefaultLimits() Limits {
	return Limits{
		Links: 10_000, LinksPerEntity: 1000, TopicsPerLink: 1000, LinkHistory: 2048,
		RepairRate: 20_000, Journal: 10_000_000, Silence: 2 * time.Minute,
	}
}

func newSettings(opts []Option) *settings {
	s := &settings{heartbeat: DefaultHeartbeat, width: defaultLinkBits}
	for _, o := range opts {
		o(s)
	}
	l, d := s.limits, DefaultLimits()
	s.limits = Limits{
		Links:          positiveOr(l.Links, d.Links),
		LinksPerEntity: positiveOr(l.LinksPerEntity, d.LinksPerEntity),
		TopicsPerLink:  positiveOr(l.TopicsPerLink, d.TopicsPerLink),
		LinkHistory:    int(min(uint64(positiveOr(l.LinkHistory, d.LinkHistory)), serial.Width(s.width).Half())),
		RepairRate:     positiveOr(l.RepairRate, d.RepairRate),
		Journal:        positiveOr(l.Journal, d.Journal),
		Silence:        max(positiveOr(l.Silence, d.Silence), 4*s.heartbeat),
	}
	return s
}

func positiveOr[T int | time.Duration | Width](value, fallback T) T {
	if value > 0 {
		return value
	}
	return fallback
}

// Scheme decides who sees what bears a permission token. Its functions are hooks, as
// [pubsub.Extension] describes them. When its answers for a node change, call
// [pubsub.Tx.ResetHistory] on that node, so that subscribers get fresh images.
type Scheme struct {
	// Name is what the service tells subscribers. After a restart under another, they
	// get fresh images.
	Name string
	// Allows says whether an entity may see a token, which is never empty. If it is
	// nil, nobody may.
	Allows func(tx *pubsub.Tx, viewer wire.JID, token string) bool
	// Restricts says whether Allows may refuse anything on a node. If it is nil, it
	// may on all, and so no node's items can be cached for all readers.
	Restricts func(tx *pubsub.Tx) bool
	// Unsteady says that the answers change without that call. Each publish is still
	// judged when it is sent, but no reader is told that a restricted node is unchanged.
	Unsteady bool
}

// WithScheme replaces the built-in scheme, and its fields [FieldGrant] and [FieldDeny].
func WithScheme(scheme Scheme) Option { return func(s *settings) { s.scheme = &scheme } }

// Rebuild is a kind of request that makes the service send a topic's past.
type Rebuild int

// The kinds of [Rebuild].
const (
	RebuildSource   Rebuild = iota + 1 // a source repair
	RebuildImage                       // an image for a link: on subscribing, and when history is gone
	RebuildSnapshot                    // a snapshot
)

// WithRebuildCheck has the hook may decide each rebuild of the transaction's node.
// One that it refuses gets not-allowed, or drops the topic from its link.
func WithRebuildCheck(may func(tx *pubsub.Tx, subscriber wire.JID, kind Rebuild) bool) Option {
	return func(s *settings) { s.mayRebuild = may }
}

func (s *settings) checkRebuild(tx *pubsub.Tx, subscriber wire.JID, kind Rebuild) *wire.Error {
	if s.mayRebuild == nil || s.mayRebuild(tx, subscriber, kind) {
		return nil
	}
	return refuse(wire.Cancel, wire.NotAllowed, "the service refuses to rebuild %.64q", tx.Key().Node)
}
