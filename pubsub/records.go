package pubsub

import (
	"fmt"
	"iter"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
)

// Space is a set of ordered records in a node. It goes when the node is deleted.
type Space struct {
	tx   *Tx
	name string
}

// Space returns one of the node's record spaces. Its name is at most 250 bytes, and
// by convention begins with the extension's. Keys are from 1 to [MaxKeySize] bytes;
// both they and the values may hold any bytes.
func (tx *Tx) Space(name string) Space {
	if full := tx.batch.lastSpace; full == "" || full[len(record.Extensions):] != name {
		tx.batch.lastSpace = record.Extensions + name
	}
	return Space{tx, tx.batch.lastSpace}
}

func (tx *Tx) space(name string) Space { return Space{tx, name} }

// Get returns the value under a key.
func (s Space) Get(key string) (value string, ok bool) {
	if !s.tx.readable() || key == "" {
		return "", false
	}
	value, ok, err := s.tx.node.Record(s.name, key)
	if !s.tx.batch.check(err) {
		return "", false
	}
	return value, ok
}

// Put stores a value under a key. The node must exist, or be the root.
func (s Space) Put(key, value string) {
	if s.edit(key) {
		s.tx.batch.check(s.tx.node.PutRecord(s.name, Record{Key: key, Value: value}))
	}
}

// edit is [Tx.edit] for writing under a key.
func (s Space) edit(key string) bool {
	if key == "" || len(key) > MaxKeySize {
		s.tx.batch.fail(fmt.Errorf("pubsub: a key of %d bytes in the space %s", len(key), s.name))
	}
	return s.tx.edit()
}

// Delete removes the record under a key, if there is one.
func (s Space) Delete(key string) { s.DeleteRange(key, key+"\x00") }

// DeleteRange removes the records with from <= key < to; an empty to means no bound.
func (s Space) DeleteRange(from, to string) {
	if s.tx.exists && s.tx.edit() {
		s.tx.batch.check(s.tx.node.DeleteRecords(s.name, from, to))
	}
}

// Scan yields the keys and values that q selects; a zero limit means all. It reads
// ahead, so it may or may not reflect writes made during the loop.
func (s Space) Scan(q RecordQuery) iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) { s.scan(q, yield) }
}

// scan is apart from Scan so that Scan is inlined, and a loop's body stays on the stack.
func (s Space) scan(q RecordQuery, yield func(key, value string) bool) {
	if sound := record.Screen(s.name); sound != nil {
		s.scanScreened(q, sound, yield)
	} else {
		s.scanAll(q, yield)
	}
}

func (s Space) scanAll(q RecordQuery, yield func(key, value string) bool) {
	readAhead(s.tx, q.Limit, maxLightRead, func(n int) ([]Record, error) {
		q.Limit = n
		return s.tx.node.Records(s.name, q)
	}, func(r Record) bool {
		if q.Reverse {
			q.To = r.Key
		} else {
			q.From = r.Key + "\x00"
		}
		return yield(r.Key, r.Value)
	})
}

// Prefix returns the query for the keys that begin with prefix.
func Prefix(prefix string) RecordQuery {
	end := []byte(prefix)
	for len(end) > 0 && end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	if len(end) > 0 {
		end[len(end)-1]++
	}
	return RecordQuery{From: prefix, To: string(end)}
}

// How many entries one read of the store asks for.
const (
	firstRead    = 32
	maxHeavyRead = 64 // of items with their payloads
	maxLightRead = 256
	maxReadBytes = 1 << 20 // as far as the read before it shows
)

func (it Item) bytes() int  { return len(it.Payload) }
func (r Record) bytes() int { return len(r.Value) }

// readAhead yields up to limit entries, or all for zero, from reads that grow to most.
func readAhead[T interface{ bytes() int }](tx *Tx, limit, most int, read func(n int) ([]T, error), yield func(T) bool) {
	for n, seen := firstRead, 0; tx.readable() && (limit == 0 || seen < limit); n = min(2*n, most) {
		if limit > 0 {
			n = min(n, limit-seen)
		}
		entries, err := read(n)
		if !tx.batch.check(err) {
			return
		}
		size := 0
		for _, e := range entries {
			if size += e.bytes(); !yield(e) {
				return
			}
		}
		if seen += n; len(entries) < n {
			return
		}
		if size > maxReadBytes/2 {
			n = max(n*(maxReadBytes/2)/size, 1)
		}
	}
}
