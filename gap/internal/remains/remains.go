// Package remains keeps the last publishes of a topic that has ended, for the links that
// have not sent them yet.
//
// A topic's journal goes with it, and so do the rules on who may read it. So the end of
// the journal is copied to the service's root for a few seconds, and each follower's
// share of it is decided while the rules can still be asked. All of it is in the store,
// because a link may be held by any instance.
package remains

import (
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/internal/sweep"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Numbers are 8 bytes, big-endian, and digests the first 16 of SHA-256. The keys of one
// topic's remains begin with their name: the topic's digest and its last revision.
//
//	spaceEnded:  name                        → nothing
//	spaceKept:   name, 'e', revision         → the place of its first bit, the entry
//	             name, 'f', follower's digest → the earliest position, the bits
//	spaceExpiry: time in microseconds, name  → nothing
//
// A follower has a bit for each entry's token and then for each of its fields, which is
// set for what it may not see. Bits that are left out are clear.
const (
	spaceEnded  = "gap.ended"
	spaceKept   = "gap.remains"
	spaceExpiry = "gap.expiry"

	// Life is how long remains are kept.
	Life = 10 * time.Second

	// These bound the work of the request that ends a topic.
	maxEntries   = 1024
	maxBytes     = 8 << 20
	maxFollowers = 100_000
	maxQuestions = 1 << 20 // of what each follower sees

	sweptAtOnce = 16 // records, which may be large
)

func number(n uint64) string { return string(binary.BigEndian.AppendUint64(nil, n)) }

func readNumber(s string) uint64 {
	var b [8]byte
	copy(b[:], s)
	return binary.BigEndian.Uint64(b[:])
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return string(sum[:16])
}

// Share is what a follower may have of a topic.
type Share struct {
	// Since is the earliest position from which it may be told.
	Since uint64
	// Sight is nil if it sees everything.
	Sight journal.Sight
}

// Leave keeps the end of the journal of a topic that is about to lose it. Judge returns
// each follower's share, or false for none. Edit may change each entry before it is kept.
func Leave(tx *pubsub.Tx, judge func(follower wire.JID) (Share, bool), edit func(*journal.Entry)) {
	root, topic := tx.Node(""), tx.Key().Node
	name := digest(topic) + number(tx.Revision())
	if _, there := root.Space(spaceEnded).Get(name); there {
		return // it has ended before, and nothing was published since
	}
	var heirs []wire.JID
	var shares []Share
	judged := 0
	for _, follower := range followers(root, topic, maxFollowers) {
		if share, ok := judge(follower); ok {
			if heirs, shares = append(heirs, follower), append(shares, share); share.Sight != nil {
				judged++
			}
		}
	}
	if len(heirs) == 0 {
		return
	}
	count, bytes, questions := 0, 0, 0
	entries, from := journal.Open(tx).Tail(func(e *journal.Entry) bool {
		count, bytes, questions = count+1, bytes+e.Size(), questions+judged*(1+len(e.Fields))
		return count == 1 || (count <= maxEntries && bytes <= maxBytes && questions <= maxQuestions)
	})
	kept := root.Space(spaceKept)
	for i, share := range shares {
		kept.Put(name+"f"+digest(heirs[i].String()), number(max(from, share.Since))+hidden(entries, share.Sight))
	}
	bit := 0
	for _, e := range entries {
		edit(&e)
		kept.Put(name+"e"+number(e.Seq), number(uint64(bit))+e.Encode())
		bit += 1 + len(e.Fields)
	}
	expiry := root.Now().Add(Life)
	root.Space(spaceEnded).Put(name, "")
	root.Space(spaceExpiry).Put(number(uint64(expiry.UnixMicro()))+name, "")
	root.WakeAt(expiry)
}

// hidden returns the bits of a follower.
func hidden(entries []journal.Entry, sees journal.Sight) string {
	if sees == nil {
		return ""
	}
	var bits []byte
	bit := 0
	for i := range entries {
		for field := journal.OwnToken; field < len(entries[i].Fields); field, bit = field+1, bit+1 {
			if bit%8 == 0 {
				bits = append(bits, 0)
			}
			if !sees(&entries[i], field) {
				bits[bit/8] |= 1 << (bit % 8)
			}
		}
	}
	return string(bits)
}

// Remains are one follower's share of an ended topic.
type Remains struct {
	// End is the topic's last revision.
	End uint64

	kept       pubsub.Space
	name, bits string
}

// Find returns the remains that take a follower from a position to its topic's end.
func Find(root *pubsub.Tx, topic string, follower wire.JID, position uint64) (Remains, bool) {
	q := pubsub.Prefix(digest(topic))
	q.From, q.Limit = q.From+number(position), 1
	for name := range root.Space(spaceEnded).Scan(q) {
		kept := root.Space(spaceKept)
		if share, ok := kept.Get(name + "f" + digest(follower.Bare().String())); ok && len(share) >= 8 && readNumber(share) <= position {
			return Remains{End: readNumber(name[len(name)-8:]), kept: kept, name: name, bits: share[8:]}, true
		}
	}
	return Remains{}, false
}

// After returns the entry after a position, and what the follower sees of it. It reports
// false if there is none, or if it is damaged.
func (r Remains) After(position uint64) (journal.Entry, journal.Sight, bool) {
	q := pubsub.RecordQuery{From: r.name + "e" + number(position+1), To: r.name + "f", Limit: 1}
	for key, value := range r.kept.Scan(q) {
		e, err := journal.DecodeEntry(readNumber(key[len(key)-8:]), value[min(8, len(value)):])
		first := readNumber(value)
		return e, func(_ *journal.Entry, field int) bool {
			bit := first + uint64(field-journal.OwnToken)
			return bit/8 >= uint64(len(r.bits)) || r.bits[bit/8]&(1<<(bit%8)) == 0
		}, err == nil
	}
	return journal.Entry{}, nil, false
}

// Sweep removes what has had its time. Call it when the root is due.
func Sweep(root *pubsub.Tx) {
	sweepRoll(root)
	expiries := root.Space(spaceExpiry)
	for key := range expiries.Scan(pubsub.RecordQuery{}) {
		if at := time.UnixMicro(int64(readNumber(key))); at.After(root.Now()) {
			root.WakeAt(at)
			return
		}
		name := pubsub.Prefix(key[min(8, len(key)-1):]) // a damaged key may be shorter
		root.Space(spaceEnded).Delete(name.From)
		name.Limit = sweptAtOnce
		done := sweep.Range(root, spaceKept, name)
		if done {
			expiries.Delete(key)
		}
		if !done || root.Spent() {
			root.WakeAt(root.Now())
			return
		}
	}
}
