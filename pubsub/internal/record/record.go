// Package record is the stored format of the core: the names of its record spaces, and how
// their keys and values are written. What a release wrote must always be read the same.
//
// It knows no store and no rule.
package record

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The spaces of a node.
const (
	Meta          = "meta"   // [KeyCreated] → [Creation]; in the root, [KeyFloor] → a number
	Tombstones    = "gone"   // [Tombstone]
	Subscriptions = "sub"    // JID → [Subscription]
	Affiliations  = "aff"    // bare JID → affiliation
	Staff         = "staff"  // [StaffKey] → nothing; owners and publishers only
	Admissions    = "since"  // bare JID → a number: the revision since which it has been able to read the node
	Sources       = "source" // item id → the JID that published it; only with pubsub#purge_offline
	Authors       = "author" // bare JID → nothing; those who have an entry in [Authored]
)

// The further spaces of a root.
const (
	Subscribed = "subof"  // [SubscribedKey] → [Membership]
	Affiliated = "affof"  // [EntityNodeKey] → [Membership]
	Quotas     = "quota"  // [QuotaKey] → a number
	Redirects  = "moved"  // node → [Redirect]
	Online     = "here"   // [OnlineKey] → JID; only in a store that instances share
	Sessions   = "shows"  // [OnlineKey] of a bare JID → its [Session] list; likewise
	Peers      = "peer"   // bare JID → [Peer]
	Authored   = "authof" // [EntityNodeKey] → the node, which may have items to purge when the entity goes offline
	Usage      = "bytes"  // bare JID → a number: the bytes that it pays for; only with a limit on those
)

// Extensions begins the names of the extensions' spaces.
const Extensions = "x."

// The keys in [Meta].
const (
	KeyCreated  = "created"
	KeyFloor    = "floor"    // the highest revision of any deleted node
	KeyProgress = "progress" // how far a chore has come
	KeyIndexed  = "indexed"  // likewise, for [ChoreAuthors]
)

// ErrDamaged is returned for what no release can have written.
var ErrDamaged = errors.New("the node's stored data is damaged")

// IsText says whether a name can be stored. Parsed XML always can, but a host or an
// extension may hand over any bytes.
func IsText(s string) bool { return utf8.ValidString(s) && !strings.Contains(s, "\x00") }

// join packs XML text, which cannot hold a NUL, into a key or a value.
func join(parts ...string) string { return strings.Join(parts, "\x00") }

// split unpacks what join packed. Parts that are missing are empty, and the last may
// hold any bytes.
func split(s string) (a, b, c string) {
	a, s, _ = strings.Cut(s, "\x00")
	b, c, _ = strings.Cut(s, "\x00")
	return a, b, c
}

// DecodeJID reads an address, which may be zero.
func DecodeJID(s string) (wire.JID, error) {
	if s == "" {
		return wire.JID{}, nil
	}
	return wire.AsRouted.ParseJID(s)
}

// EncodeNumber writes a count or a revision as a value.
func EncodeNumber(n uint64) string { return strconv.FormatUint(n, 10) }

// DecodeNumber reads what [EncodeNumber] wrote. An absent record reads as zero.
func DecodeNumber(value string) uint64 {
	n, _ := strconv.ParseUint(value, 10, 64)
	return n
}

// RevisionKey writes a revision so that keys sort as revisions do.
func RevisionKey(revision uint64) string {
	var key [8]byte
	binary.BigEndian.PutUint64(key[:], revision)
	return string(key[:])
}

// DecodeRevisionKey reads what [RevisionKey] wrote.
func DecodeRevisionKey(key string) (uint64, error) {
	if len(key) != 8 {
		return 0, ErrDamaged
	}
	return binary.BigEndian.Uint64([]byte(key)), nil
}

// EncodeValues writes a configuration or a subscription's options: as JSON with sorted
// keys, or as nothing.
func EncodeValues(v map[string][]string) string {
	if len(v) == 0 {
		return ""
	}
	encoded, _ := json.Marshal(v) // cannot fail for strings
	return string(encoded)
}

// DecodeValues reads what [EncodeValues] wrote.
func DecodeValues(encoded string) (v map[string][]string, err error) {
	if !utf8.ValidString(encoded) { // which the decoder would mend in silence
		return nil, ErrDamaged
	}
	if encoded != "" {
		err = json.Unmarshal([]byte(encoded), &v)
	}
	return v, err
}
