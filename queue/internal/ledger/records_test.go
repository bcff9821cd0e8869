package ledger

import (
	"encoding/hex"
	"reflect"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// storedRecords are records with their bytes, which must not change.
func storedRecords() map[string]record {
	a, b, at := wire.MustParseJID("a"), wire.MustParseJID("b"), time.UnixMicro(300)
	return map[string]record{
		"000000000000000100000000000000020000000000000003" + "04050607ac02" + "0161" + "000000000000012c": &head{1, 2, 3, [4]int{4, 5, 6, 7}, 300, a, at},
		"05020161016200000000000000012c":                   &worker{credit: 5, held: 2, prev: a, next: b, watch: at},
		"000000000000000902000000000000012c04030201610162": &Job{Revision: 9, Lock: Lock{Locked, at, 4, 3, []wire.JID{a, b}}},
	}
}

func blank(like record) record { return reflect.New(reflect.TypeOf(like).Elem()).Interface().(record) }

func TestStoredFormat(t *testing.T) {
	for want, r := range storedRecords() {
		assert.Equal(t, want, hex.EncodeToString([]byte(encode(r))))
		read := blank(r)
		require.NoError(t, decode(encode(r)+"a later field", read, wire.MustParseJID("b")))
		assert.Equal(t, r, read)
	}
}

func FuzzDecodeRecords(f *testing.F) {
	for _, r := range storedRecords() {
		f.Add(encode(r))
	}
	f.Fuzz(func(t *testing.T, value string) {
		for _, r := range []record{new(head), new(worker), new(Job)} {
			if again := blank(r); decode(value, r, wire.JID{}) == nil {
				require.NoError(t, decode(encode(r), again, wire.JID{}))
				require.Equal(t, encode(r), encode(again))
			}
		}
	})
}
