package pubsub

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Option configures a [Service]. An [Extension] is an Option.
type Option interface {
	apply(*settings)
}

type settings struct {
	extensions []Extension
	profile    Profile
	limits     Limits
	log        *slog.Logger
	observer   Observer
	mayCreate  func(service, entity wire.JID) bool
	admins     []wire.JID
	addresses  wire.AddressRules
	pep        bool
	rosters    Rosters
	presences  Presences
}

type optionFunc func(*settings)

func (f optionFunc) apply(s *settings) { f(s) }

// WithCreators says who may create nodes; entity is a bare JID. By default the
// entities of a service's own domain and of its parent domain may. Only its owner
// creates nodes on an account. The function must not block.
func WithCreators(may func(service, entity wire.JID) bool) Option {
	return optionFunc(func(s *settings) { s.mayCreate = may })
}

// WithAdmins gives the bare JIDs an owner's rights on every node, and the right to
// create nodes. It does not extend to accounts' nodes.
func WithAdmins(admins ...wire.JID) Option {
	return optionFunc(func(s *settings) {
		for _, a := range admins {
			s.admins = append(s.admins, a.Bare())
		}
	})
}

// WithLimits replaces the defaults of those limits that are not zero in l.
func WithLimits(l Limits) Option {
	return optionFunc(func(s *settings) { s.limits = l })
}

// WithLogger sets where failures of the store, the hooks and the sender are
// logged. The default is [slog.Default].
func WithLogger(l *slog.Logger) Option {
	return optionFunc(func(s *settings) { s.log = l })
}

// WithObserver reports the service's work to o.
func WithObserver(o Observer) Option {
	return optionFunc(func(s *settings) { s.observer = o })
}

// WithRosters enables the presence and roster access models.
func WithRosters(r Rosters) Option {
	return optionFunc(func(s *settings) { s.rosters = r })
}

// WithPEP makes every bare JID with a local part a personal eventing service
// (XEP-0163); the host hands over stanzas only for accounts that exist. With a nil
// p only explicit subscribers are notified. Without [WithRosters] an account's
// nodes default to the whitelist access model.
func WithPEP(p Presences) Option {
	return optionFunc(func(s *settings) { s.pep, s.presences = true, p })
}

// Observer feeds metrics. Its functions are optional, are called concurrently and
// must not block.
type Observer struct {
	// Request reports a finished request. Op comes from a small fixed set of
	// names, such as "publish", and outcome is empty for a success.
	Request func(op string, outcome wire.Condition, took time.Duration)
	// Commit reports a store update that the given number of requests shared.
	Commit func(requests int, took time.Duration, err error)
	// Sent reports stanzas handed to the [SendFunc], and its error.
	Sent func(stanzas int, err error)
	// Damage reports damage in the store when it is first met.
	Damage func(Damage)
}

// Limits bound what a request may cost. A request past one is refused with an error
// that names it. A zero field takes its value from [DefaultLimits].
type Limits struct {
	// StanzaSize is the most bytes in a stanza that comes in.
	StanzaSize int
	// Depth is how deep a stanza's elements may nest, counting the stanza.
	Depth int
	// PayloadSize is the most bytes in an item's payload, as serialised. Under [ProfileStock]
	// they are counted after a server's escaping.
	PayloadSize int
	// ResultSize is the most bytes in a stanza that goes out, after a server's escaping.
	// Longer lists are cut and paged. An item that only the escaping takes past it is sent
	// alone. It must exceed PayloadSize by 32 KiB, for the envelope.
	ResultSize int
	// NameLength is the most bytes in a node name or an item id, up to 1,024.
	NameLength int
	// ItemsPerRequest is the most items, or members, that one request may name.
	ItemsPerRequest int
	// ItemsPerNode is the highest pubsub#max_items, and the meaning of "max".
	ItemsPerNode int
	// NodesPerEntity is how many nodes one bare JID may create on a service.
	NodesPerEntity int
	// SubscriptionsPerEntity is how many subscriptions one bare JID may have on a service.
	SubscriptionsPerEntity int
	// Tombstones is how many removals a node remembers at least.
	Tombstones int
	// BytesPerEntity is how many bytes one bare JID may make the store keep for a service: its
	// items, nodes and subscriptions, with all that goes with them. By default there is no limit,
	// and under [ProfileStock] it is 1 GiB. A negative value means no limit under any profile.
	BytesPerEntity int64
}

const (
	maxAddress   = MaxKeySize / 2
	envelopeSize = 32 << 10
)

// DefaultLimits returns the limits that hold unless [WithLimits] changes them.
func DefaultLimits() Limits {
	return Limits{
		StanzaSize:             1 << 20,
		Depth:                  64,
		PayloadSize:            256 << 10,
		ResultSize:             400 << 10,
		NameLength:             MaxKeySize / 2,
		ItemsPerRequest:        1000,
		ItemsPerNode:           10_000_000,
		NodesPerEntity:         1_000_000,
		SubscriptionsPerEntity: 100_000,
		Tombstones:             10_000,
	}
}

// complete fills in the defaults and checks that the limits agree.
func (l *Limits) complete() error {
	d := DefaultLimits()
	for _, f := range []struct {
		name     string
		value    *int
		fallback int
	}{
		{"StanzaSize", &l.StanzaSize, d.StanzaSize},
		{"Depth", &l.Depth, d.Depth},
		{"PayloadSize", &l.PayloadSize, d.PayloadSize},
		{"ResultSize", &l.ResultSize, d.ResultSize},
		{"NameLength", &l.NameLength, d.NameLength},
		{"ItemsPerRequest", &l.ItemsPerRequest, d.ItemsPerRequest},
		{"ItemsPerNode", &l.ItemsPerNode, d.ItemsPerNode},
		{"NodesPerEntity", &l.NodesPerEntity, d.NodesPerEntity},
		{"SubscriptionsPerEntity", &l.SubscriptionsPerEntity, d.SubscriptionsPerEntity},
		{"Tombstones", &l.Tombstones, d.Tombstones},
	} {
		if *f.value < 0 {
			return fmt.Errorf("the limit %s is negative", f.name)
		}
		*f.value = cmp.Or(*f.value, f.fallback)
	}
	if l.NameLength < generatedLength || l.NameLength > d.NameLength {
		return fmt.Errorf("the limit NameLength must be from %d to %d", generatedLength, d.NameLength)
	}
	if l.ResultSize < l.PayloadSize+envelopeSize {
		return fmt.Errorf("the limit ResultSize (%d) must be at least PayloadSize (%d) plus %d, or a stored item could not be sent",
			l.ResultSize, l.PayloadSize, envelopeSize)
	}
	return nil
}
