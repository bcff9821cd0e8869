package record

import (
	"encoding/binary"
	"hash/fnv"
	"strings"
)

// Books is the core's bookkeeping for a node, which is stored with the node's state.
type Books struct {
	// Horizon is the revision after which every removal has a tombstone.
	Horizon    uint64
	Tombstones uint64
	// Subscribers counts the subscriptions that are not pending.
	Subscribers uint64
	// Audience names the present set of subscriptions. It is random, so that a cache is
	// not misled by a rollback, a restore or another instance.
	Audience uint64
	// Labelled is 1 if an item has had a label since the node was last empty.
	Labelled uint64

	// Since is the revision since which the rules of visibility have stood, and Opened that
	// since which the access model has let in whom it does.
	Since, Opened uint64
	// Admitted is the highest number in [Admissions], or zero if there has been none.
	Admitted uint64
	// View is [PlainView] plus a [Digest] for each thing that hid items when the node was last
	// served. It is zero in the first format, as are the other fields from Since on.
	View uint64
	// Admins is a [Digest] of the administrators since the revision AdminsSince, or zero for none.
	Admins, AdminsSince uint64
	// Keeper names the extension for which the node drops no item.
	Keeper string

	// Clock is the latest time at which a node with a due time was written, in seconds since 1970.
	Clock uint64
	// Items up to the revision RestampedUpTo count as published no later than Restamped, in
	// microseconds since 1970.
	Restamped, RestampedUpTo uint64

	// Chores are the node's [Chores]. Items up to the revision Cleared are gone, even if stored.
	Chores, Cleared uint64
	// Counted is set in a root whose [Usage] is kept: an even digest of how payers are found.
	Counted uint64

	flags string // names, each followed by a NUL
}

func (b *Books) counters() [5]*uint64 {
	return [...]*uint64{&b.Horizon, &b.Tombstones, &b.Subscribers, &b.Audience, &b.Labelled}
}

func (b *Books) laterCounters() [6]*uint64 {
	return [...]*uint64{&b.View, &b.Since, &b.Opened, &b.Admitted, &b.Admins, &b.AdminsSince}
}

func (b *Books) lastCounters() [6]*uint64 {
	return [...]*uint64{&b.Clock, &b.Restamped, &b.RestampedUpTo, &b.Chores, &b.Cleared, &b.Counted}
}

// Encode writes the counters as varints, the flags after their length, the later counters,
// Keeper after its length, and the last counters. Zeros after the first counters are left
// off the end, so a later version can add to it.
func (b *Books) Encode() string {
	var room [128]byte
	data := room[:0]
	for _, c := range b.counters() {
		data = binary.AppendUvarint(data, *c)
	}
	end := len(data)
	field := func(n uint64, text string) {
		if data = append(binary.AppendUvarint(data, n), text...); n != 0 {
			end = len(data)
		}
	}
	field(uint64(len(b.flags)), b.flags)
	for _, c := range b.laterCounters() {
		field(*c, "")
	}
	field(uint64(len(b.Keeper)), b.Keeper)
	for _, c := range b.lastCounters() {
		field(*c, "")
	}
	return string(data[:end])
}

// DecodeBooks reads what [Books.Encode] wrote.
func DecodeBooks(encoded string) (b Books, _ error) {
	r := varints{rest: encoded}
	for _, c := range b.counters() {
		r.damaged = r.damaged || r.rest == ""
		*c = r.number()
	}
	b.flags = r.text()
	for _, c := range b.laterCounters() {
		*c = r.number()
	}
	b.Keeper = r.text()
	for _, c := range b.lastCounters() {
		*c = r.number()
	}
	if r.damaged {
		return Books{}, ErrDamaged
	}
	return b, nil
}

// varints reads fields, and zeros once there are no more.
type varints struct {
	rest    string
	damaged bool
}

func (r *varints) number() uint64 {
	if r.rest == "" {
		return 0
	}
	n, size := binary.Uvarint([]byte(r.rest[:min(len(r.rest), binary.MaxVarintLen64)]))
	r.rest, r.damaged = r.rest[max(size, 0):], r.damaged || size <= 0
	return n
}

func (r *varints) text() (text string) {
	if n := r.number(); n > uint64(len(r.rest)) {
		r.damaged = true
	} else {
		text, r.rest = r.rest[:n], r.rest[n:]
	}
	return text
}

// PlainView is the [Books.View] of a node that hides nothing.
const PlainView = 1

// Digest stands for a list of names in [Books]. It is 64-bit FNV-1a over each and a NUL.
func Digest(names ...string) uint64 {
	hash := fnv.New64a()
	for _, name := range names {
		_, _ = hash.Write([]byte(name)) // a hash never fails
		_, _ = hash.Write([]byte{0})
	}
	return hash.Sum64()
}

// Flag says whether a flag is set.
func (b *Books) Flag(name string) bool {
	for flag := range strings.SplitSeq(b.flags, "\x00") {
		if flag == name {
			return name != ""
		}
	}
	return false
}

// SetFlag sets or clears a flag, whose name is not empty and has no NUL.
func (b *Books) SetFlag(name string, on bool) {
	switch {
	case b.Flag(name) == on:
	case on:
		b.flags += name + "\x00"
	default:
		b.flags = strings.Replace("\x00"+b.flags, "\x00"+name+"\x00", "\x00", 1)[1:]
	}
}
