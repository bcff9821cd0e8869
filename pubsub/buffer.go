package pubsub

import (
	"iter"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
)

// Buffer is a [Space] for records that most requests read or rewrite, such as
// counters. However many requests share a transaction, it reads each record from the
// store at most once, and writes it once, at the commit.
type Buffer struct {
	space   Space
	records map[string]*buffered
	changed []string // keys; one may be listed twice
}

type buffered struct{ now, stored optional }

// optional is a record's value or its absence. The zero value is "not known".
type optional struct {
	value          string
	known, present bool
}

// Buffer returns one of the node's record spaces, buffered. Use a name either here or
// with [Tx.Space], never with both.
func (tx *Tx) Buffer(name string) *Buffer {
	for _, b := range tx.buffers {
		if b.space.name[len(record.Extensions):] == name {
			return b
		}
	}
	b := &Buffer{space: tx.Space(name), records: map[string]*buffered{}}
	tx.buffers = append(tx.buffers, b)
	return b
}

// Get is [Space.Get].
func (b *Buffer) Get(key string) (value string, ok bool) {
	tx := b.space.tx
	if r := b.records[key]; r != nil && tx.readable() {
		return r.now.value, r.now.present
	}
	if value, ok = b.space.Get(key); tx.readable() {
		read := optional{value, true, ok}
		b.records[key] = &buffered{read, read}
	}
	return value, ok
}

// Put is [Space.Put].
func (b *Buffer) Put(key, value string) { b.set(key, optional{value, true, true}) }

// Delete is [Space.Delete].
func (b *Buffer) Delete(key string) {
	if b.space.tx.exists {
		b.set(key, optional{known: true})
	}
}

func (b *Buffer) set(key string, to optional) {
	if !b.space.edit(key) {
		return
	}
	r := b.records[key]
	if r == nil {
		r = new(buffered)
		b.records[key] = r
	}
	if r.now == r.stored {
		b.changed = append(b.changed, key)
	}
	r.now = to
}

// Clear removes every record.
func (b *Buffer) Clear() {
	if b.space.DeleteRange("", ""); b.space.tx.readable() {
		clear(b.records)
		b.changed = nil
	}
}

// Scan is [Space.Scan]. It first writes what is buffered.
func (b *Buffer) Scan(q RecordQuery) iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) {
		if tx := b.space.tx; tx.readable() && tx.batch.check(b.flush()) {
			b.space.Scan(q)(yield)
		}
	}
}

func (b *Buffer) flush() (err error) {
	node, name := b.space.tx.node, b.space.name
	for _, key := range b.changed {
		r := b.records[key]
		switch {
		case r.now == r.stored:
		case r.now.present:
			err = node.PutRecord(name, Record{Key: key, Value: r.now.value})
		default:
			err = node.DeleteRecords(name, key, key+"\x00")
		}
		if err != nil {
			return err
		}
		r.stored = r.now
	}
	b.changed = nil
	return nil
}
