package caching

import (
	"cmp"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
)

// describe returns the hints for a node of the service, which returns items as
// published, in that order, and removes all of them in a purge.
func describe(tx *pubsub.Tx) Hints {
	cfg, traits := tx.Config(), tx.Traits()
	h := Hints{
		MaxItems:              cfg.MaxItems,
		ItemExpire:            cmp.Or(cfg.ItemExpire, Unlimited),
		Persistence:           Persistent,
		ConsistentItems:       Yes,
		ConsistentSet:         FlagOf(!traits.Filtered && !traits.Unsteady),
		StableItems:           Yes,
		AlwaysNotify:          FlagOf(alwaysNotifies(cfg) && cfg.DeliverNotifications && !traits.Selective && !traits.Unsteady),
		AllowedForSuggestions: FlagOf(cfg.Values.Bool(FieldAllowedForSuggestions)),
		PurgeKeepsLastItem:    No,
		AccessModel:           cfg.AccessModel,
	}
	switch {
	case cfg.KeepsLast: // and each item displaces the last in silence
		h.Persistence, h.MaxItems, h.AlwaysNotify = TransientWithLastItem, 1, No
	case !cfg.Persistent:
		h.Persistence = Transient
	case tx.StoreInfo().Volatile:
		h.Persistence = SemiPersistent
	}
	return h
}

func alwaysNotifies(cfg *pubsub.Config) bool {
	return cfg != nil && cfg.Values.Bool(FieldAlwaysNotify)
}

// MayCache says whether a copy of an item can stand in for a request: the node is
// known to keep items, and they are known to be static. [Policy.Lifetime] says for
// how long.
func (h Hints) MayCache() bool {
	return h.ConsistentItems == Yes && h.Persistence != "" && h.Persistence != Transient
}

// MayShare says whether what one user fetched may be given to another.
func (h Hints) MayShare() bool {
	return h.MayCache() && h.ConsistentSet == Yes && h.AccessModel == pubsub.AccessOpen
}

// MaySuggest says whether the node may be suggested to any user: it is public, and
// its owner agrees.
func (h Hints) MaySuggest() bool {
	return h.AllowedForSuggestions == Yes && h.AccessModel == pubsub.AccessOpen
}

// MayFollow says whether events are enough to keep a copy right. They are not where
// readers see different items, for no event tells that a permission has changed.
func (h Hints) MayFollow() bool {
	return h.MayCache() && h.AlwaysNotify == Yes && h.ConsistentSet == Yes
}

const (
	defaultMaxAge  = 10 * time.Minute
	volatileMaxAge = 30 * time.Second
)

// Policy says how long copies are trusted. The zero value keeps a copy only while
// events keep it right.
type Policy struct {
	// MaxAge is how long a copy that follows events is trusted. It bounds the harm of
	// an event that is lost unnoticed, as when the service crashes. Zero means ten
	// minutes; for a node that is not [Persistent], 30 seconds.
	MaxAge time.Duration
	// MaxStale is how long a copy that may miss changes is used all the same.
	MaxStale time.Duration
}

// Lifetime is how long a copy may be used, from when its hints were asked for.
// Subscribed says that its holder has been subscribed and connected ever since.
func (p Policy) Lifetime(h Hints, subscribed bool) time.Duration {
	if !h.MayCache() {
		return 0
	}
	life := max(p.MaxStale, 0)
	if subscribed && h.MayFollow() {
		fallback := volatileMaxAge
		if h.Persistence == Persistent {
			fallback = defaultMaxAge
		}
		life = max(life, cmp.Or(p.MaxAge, fallback))
	}
	if h.ItemExpire > 0 {
		life = min(life, h.ItemExpire)
	}
	return life
}

// MustRevalidate says whether a copy of that age must be fetched again before use.
func (p Policy) MustRevalidate(h Hints, subscribed bool, age time.Duration) bool {
	return age >= p.Lifetime(h, subscribed)
}
