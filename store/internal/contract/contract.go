// Package contract holds the parts of the [pubsub.Store] contract that every
// store in this module spells the same way.
package contract

import (
	"cmp"
	"errors"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
)

// Errors for writes that the contract forbids.
var (
	ErrReadOnly = errors.New("store: write to a node that the transaction may only read")
	ErrNoNode   = errors.New("store: write to a node that does not exist")
)

// Compare orders keys as [pubsub.Store.Keys] does.
func Compare(a, b pubsub.NodeKey) int {
	if a.Service != b.Service {
		return strings.Compare(a.Service.String(), b.Service.String())
	}
	return cmp.Compare(a.Node, b.Node)
}

// Single reports whether from is the only key in the range [from, to).
func Single(from, to string) bool {
	return len(to) == len(from)+1 && to[len(from)] == 0 && to[:len(from)] == from
}

// Time is the inverse of [time.Time.UnixMicro], for the zero time too.
func Time(micros int64) time.Time { return time.UnixMicro(micros).UTC() }

// Now reads this process's clock to the microsecond.
func Now() time.Time { return Time(time.Now().UnixMicro()) }

// Set returns keys as a set.
func Set(keys []pubsub.NodeKey) map[pubsub.NodeKey]bool {
	set := make(map[pubsub.NodeKey]bool, len(keys))
	for _, k := range keys {
		set[k] = true
	}
	return set
}
