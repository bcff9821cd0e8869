package ledger

import (
	"encoding/hex"
	"reflect"
	"strings"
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
		"000000000000000100000000000000020000000000000003" + "04050607ac02" + "0161" + "000000000000012c": &head{1, 2, 3, [4]int{4, 5, 6, 7}, 300, a, at, 0, wire.JID{}, time.Time{}, 0, 0},
		"05020161016200000000000000012c":                   &worker{credit: 5, held: 2, prev: a, next: b, watch: at},
		"000000000000000902000000000000012c04030201610162": &Job{Revision: 9, Lock: Lock{Locked, at, 4, 3, []wire.JID{a, b}}},
	}
}

// fullRecords also have the fields that the first version lacked.
func fullRecords() map[string]record {
	a, at := wire.MustParseJID("a"), time.UnixMicro(300)
	return map[string]record{
		strings.Repeat("00", 24+5+1+8) + "02" + "0161" + "000000000000012c" + "0301":                            &head{aside: 2, looking: a, reviewAt: at, chores: 3, blocking: 1},
		strings.Repeat("00", 5+8) + "0000000000000009" + "0101":                                                 &worker{passed: 9, unapproved: true, leaving: true},
		"0161" + "016b" + "01" + "0000000000000009" + "01":                                                      &chore{subject: a, after: "k", again: true, upTo: 9, locks: true},
		"0000000000000009" + strings.Repeat("00", 1+8+2) + "010161" + "10" + "00000000000000000000000000000009": &Job{Revision: 9, Lock: Lock{Holders: []wire.JID{a}}, list: ownList(9)},
	}
}

func blank(like record) record { return reflect.New(reflect.TypeOf(like).Elem()).Interface().(record) }

func TestStoredFormat(t *testing.T) {
	for later, records := range map[string]map[string]record{"": storedRecords(), "a later field": fullRecords()} {
		for want, r := range records {
			assert.Equal(t, want, hex.EncodeToString([]byte(encode(r))))
			read := blank(r)
			require.NoError(t, decode(encode(r)+later, read, wire.MustParseJID("b")))
			assert.Equal(t, r, read)
		}
	}
}

func FuzzDecodeRecords(f *testing.F) {
	for _, r := range storedRecords() {
		f.Add(encode(r))
	}
	for _, r := range fullRecords() {
		f.Add(encode(r))
	}
	f.Fuzz(func(t *testing.T, value string) {
		for _, r := range []record{new(head), new(worker), new(Job), new(chore)} {
			if again := blank(r); decode(value, r, wire.JID{}) == nil {
				require.NoError(t, decode(encode(r), again, wire.JID{}))
				require.Equal(t, encode(r), encode(again))
			}
		}
	})
}
