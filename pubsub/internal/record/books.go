package record

import (
	"encoding/binary"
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

	flags string // names, each followed by a NUL
}

func (b *Books) counters() [5]*uint64 {
	return [...]*uint64{&b.Horizon, &b.Tombstones, &b.Subscribers, &b.Audience, &b.Labelled}
}

// Encode writes a run of varints and then, if there are any flags, their length and their
// bytes. Later versions may add to it.
func (b *Books) Encode() string {
	data := make([]byte, 0, 5*binary.MaxVarintLen64)
	for _, c := range b.counters() {
		data = binary.AppendUvarint(data, *c)
	}
	if b.flags != "" {
		data = append(binary.AppendUvarint(data, uint64(len(b.flags))), b.flags...)
	}
	return string(data)
}

// DecodeBooks reads what [Books.Encode] wrote.
func DecodeBooks(encoded string) (b Books, _ error) {
	data := []byte(encoded)
	for _, c := range b.counters() {
		var n int
		if *c, n = binary.Uvarint(data); n <= 0 {
			return Books{}, ErrDamaged
		}
		data = data[n:]
	}
	if len(data) > 0 {
		size, n := binary.Uvarint(data)
		if n <= 0 || size > uint64(len(data)-n) {
			return Books{}, ErrDamaged
		}
		b.flags = string(data[n:][:size])
	}
	return b, nil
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
