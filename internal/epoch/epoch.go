// Package epoch keeps revisions from repeating when a store goes back in time.
//
// A store that was restored, or whose standby took over, has forgotten revisions that
// clients still know. It then begins a new epoch, whose floor lies far above all of
// them. Every node counts as having been changed at the floor, so no node is written.
//
// The epoch is the state of the node with the zero key. The core reads it, and both the
// core and the stores renew it.
package epoch

import (
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"time"
)

// Epoch is a stretch of a store's history in which nothing was forgotten. The zero value
// is a store's first.
type Epoch struct {
	// Floor is the lowest revision that a node can have.
	Floor uint64
	// Began is when, in microseconds since 1970.
	Began int64
	// Ended marks a backup: its store went on without it, so it needs [Epoch.Next]
	// before it is written.
	Ended bool
}

const (
	// first is above the revisions of a first epoch, which start from the clock in
	// microseconds, until the year 4000.
	first = 1 << 56
	// stride is more changes than one node gets in an epoch. It does not need the clock.
	stride = 1 << 40
	// pace is what each microsecond of the old epoch adds. One backup may be restored
	// twice, and nothing but the clock and chance can then tell the two apart.
	pace = 1 << 10
	// jitter parts two restores at one reading of the clock. It is worth 65 ms, so with
	// a sound clock the later restore still has the higher floor.
	jitter = 1 << 26
)

// Next returns the epoch that follows e. Its floor is above every revision of e, whatever
// the clock says.
func (e Epoch) Next(now time.Time) Epoch {
	floor, at := max(e.Floor, first)+stride, now.UnixMicro()
	room, span := math.MaxInt64-min(floor, math.MaxInt64-jitter), uint64(max(at-e.Began, e.Began-at))
	if span > room/2/pace { // a wild clock must not use up the numbers
		span = rand.Uint64N(room/pace/pace + 1)
	}
	return Epoch{Floor: floor + span*pace + rand.Uint64N(jitter), Began: at}
}

// Encode returns the revision and the data of the state that holds e.
func (e Epoch) Encode() (revision uint64, data string) {
	b := append(binary.BigEndian.AppendUint64(nil, uint64(e.Began)), 0)
	if e.Ended {
		b[8] = 1
	}
	return e.Floor, string(b)
}

// Decode reads what [Epoch.Encode] wrote, or the zero state.
func Decode(revision uint64, data string) (Epoch, error) {
	switch {
	case revision == 0 && data == "":
		return Epoch{}, nil
	case len(data) < 9:
		return Epoch{Floor: revision}, errors.New("the store's epoch is damaged: run pubsubd restored, or pubsub.Renew")
	}
	return Epoch{Floor: revision, Began: int64(binary.BigEndian.Uint64([]byte(data[:8]))), Ended: data[8] != 0}, nil
}
