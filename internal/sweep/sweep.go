// Package sweep deletes ranges of records in turns, for the extensions. One range deletion is
// a single call, but the store's work for it grows with the rows.
package sweep

import (
	"iter"

	"github.com/pubsubx/pubsubx/pubsub"
)

// least is how many records [Range] deletes even if others have used up the turn.
const least = 16

// Range deletes the records that q selects, from the first, until the turn is spent, and says
// whether none is left. Q's limit, if any, is how many are read at once: set it for large values.
func Range(tx *pubsub.Tx, space string, q pubsub.RecordQuery) bool {
	records, from, n := tx.Space(space), q.From, 0
	done := true
	for key := range Scan(records, q) {
		if n++; n > least && tx.Spent() {
			done = false
			break
		}
		q.From = key + "\x00"
	}
	if q.From != from {
		records.DeleteRange(from, q.From)
	}
	return done
}

// Scan yields all the records that q selects, in either direction, and reads at most q.Limit
// of them at once.
func Scan(records pubsub.Space, q pubsub.RecordQuery) iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) {
		for q := q; ; {
			read := 0
			for key, value := range records.Scan(q) {
				if read++; q.Reverse {
					q.To = key
				} else {
					q.From = key + "\x00"
				}
				if !yield(key, value) {
					return
				}
			}
			if q.Limit == 0 || read < q.Limit {
				return
			}
		}
	}
}
