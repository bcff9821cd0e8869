package record_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

var alice = wire.MustParseJID("alice@example.org")

// reads checks that a value is written as the released bytes, and read back from them.
func reads[T comparable](t *testing.T, released, written string, want T, decode func(string) (T, error)) {
	t.Helper()
	assert.Equal(t, released, written)
	got, err := decode(released)
	require.NoError(t, err)
	assert.Equal(t, want, got)
}

func TestReleasedBytesKeepTheirMeaning(t *testing.T) {
	books := record.Books{Horizon: 300, Tombstones: 1, Subscribers: 2, Audience: 3, Labelled: 1}
	reads(t, "\xac\x02\x01\x02\x03\x01", books.Encode(), books, record.DecodeBooks)
	books.SetFlag("seq", true)
	reads(t, "\xac\x02\x01\x02\x03\x01\x04seq\x00", books.Encode(), books, record.DecodeBooks)
	books.View, books.Opened, books.Keeper = record.PlainView, 7, "queue"
	reads(t, "\xac\x02\x01\x02\x03\x01\x04seq\x00\x01\x00\x07\x00\x00\x00\x05queue", books.Encode(), books, record.DecodeBooks)
	assert.Equal(t, uint64(0xaf63bd4c8601b7df), record.Digest(""))

	reads(t, "alice@example.org\x001970-01-01T00:01:00Z", record.EncodeCreation(alice, time.Unix(60, 0)),
		record.Creation{Creator: alice, Stamp: "1970-01-01T00:01:00Z"}, record.DecodeCreation)
	reads(t, "owner\x00alice@example.org", record.StaffKey("owner", alice), alice, record.DecodeStaffKey)
	moved := record.Redirect{URI: "xmpp:example.org", Creator: alice}
	reads(t, "xmpp:example.org\x00alice@example.org", moved.Encode(), moved, record.DecodeRedirect)

	stone := record.Tombstone{Revision: 258, ID: "a", Label: "any\x00bytes", Publisher: alice}
	key, value := stone.Encode()
	assert.Equal(t, "\x00\x00\x00\x00\x00\x00\x01\x02", key)
	reads(t, "a\x00alice@example.org\x00any\x00bytes", value, stone, func(v string) (record.Tombstone, error) { return record.DecodeTombstone(key, v) })

	for released, m := range map[string]record.Membership{
		"n\x00owner":                          {Node: "n", State: "owner"},
		"n\x00alice@example.org/a\x00pending": {Node: "n", JID: "alice@example.org/a", State: "pending"},
	} {
		assert.Equal(t, released, m.Encode())
		assert.Equal(t, m, record.DecodeMembership(released))
	}

	sub := record.Subscription{State: "pending", Options: map[string][]string{"b": {"1"}, "a": {}}}
	assert.Equal(t, "pending\x00"+`{"a":[],"b":["1"]}`, sub.Encode())
	again, err := record.DecodeSubscription(sub.Encode())
	require.NoError(t, err)
	assert.Equal(t, sub, again)
}

func TestFlagsAreWholeNames(t *testing.T) {
	var b record.Books
	b.SetFlag("seq", true)
	b.SetFlag("eq", true)
	b.SetFlag("eq", false)
	assert.True(t, b.Flag("seq"))
	assert.False(t, b.Flag("eq"))
	assert.False(t, b.Flag(""))
}

func TestDamageIsAnError(t *testing.T) {
	_, err := record.DecodeBooks("\x01\x02")
	require.ErrorIs(t, err, record.ErrDamaged)
	_, err = record.DecodeTombstone("short", "a")
	require.ErrorIs(t, err, record.ErrDamaged)
}

// FuzzStoredFormats reads a node's state, and the values of a configuration or a
// subscription, from a store that may be damaged.
func FuzzStoredFormats(f *testing.F) {
	seed := record.Books{Horizon: 1 << 50, Subscribers: 3}
	seed.SetFlag("seq", true)
	f.Add(seed.Encode())
	f.Add(record.EncodeValues(map[string][]string{"pubsub#title": {"<a>"}, "list": {"1", "2"}}))
	f.Fuzz(func(t *testing.T, stored string) {
		if books, err := record.DecodeBooks(stored); err == nil {
			again, err := record.DecodeBooks(books.Encode())
			require.NoError(t, err)
			require.Equal(t, books, again)
		}
		if values, err := record.DecodeValues(stored); err == nil && len(values) > 0 {
			again, err := record.DecodeValues(record.EncodeValues(values))
			require.NoError(t, err)
			require.Equal(t, values, again)
		}
	})
}
