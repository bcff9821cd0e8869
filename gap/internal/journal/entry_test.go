package journal

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const storedEntry = "\x06update\x01p\x03a@b\xe8\x07\x01\x01\x01i\x01q\x04<f/>"

func TestStoredFormats(t *testing.T) {
	e := Entry{Seq: 7, Type: "update", Token: "p", Publisher: wire.MustParseJID("a@b"), Keep: 1000, Fields: []Field{{Form: Item, ID: "i", Token: "q", Payload: "<f/>"}}}
	assert.Equal(t, storedEntry, e.Encode())
	got, err := DecodeEntry(7, storedEntry+"later additions")
	require.NoError(t, err)
	assert.Equal(t, e, got)
	for n := range len(storedEntry) {
		_, err := DecodeEntry(7, storedEntry[:n])
		require.Error(t, err, "cut at %d", n)
	}
	assert.Equal(t, "\x01\x02\x03\x04\x05", head{1, 2, 3, 4, 5, 0}.encode())
	assert.Equal(t, head{1, 2, 3, 4, 5, 0}, decodeHead("\x01\x02\x03\x04\x05"))
	assert.Equal(t, head{1, 2, 3, 4, 5, 6}, decodeHead(head{1, 2, 3, 4, 5, 6}.encode()+"\x07"))
	assert.Zero(t, decodeHead("\x01\x02"))
}

func TestARemovalHasItsOwnerInPlaceOfAPayload(t *testing.T) {
	e := Entry{Seq: 7, Fields: []Field{{Form: Retracted, ID: "i", Owner: wire.MustParseJID("a@b")}, {Form: Displaced, ID: "j"}}}
	const stored = "\x00\x00\x00\x00\x02\x02\x01i\x00\x03a@b\x03\x01j\x00\x00"
	assert.Equal(t, stored, e.Encode())
	got, err := DecodeEntry(7, stored)
	require.NoError(t, err)
	assert.Equal(t, e, got)
}

func FuzzDecodeEntry(f *testing.F) {
	f.Add(storedEntry)
	f.Fuzz(func(t *testing.T, value string) {
		if e, err := DecodeEntry(1, value); err == nil {
			again, err := DecodeEntry(1, e.Encode())
			require.NoError(t, err)
			require.Equal(t, e, again)
		}
	})
}
