// Package journal keeps a topic's recent publishes in its node, under their revisions.
//
// The journal also knows what it has missed. Its head records the revision that it
// is complete up to, so a change that it did not see, such as one made while the
// extension was off or the renewal of a restored store, ends all earlier positions.
package journal

import (
	"cmp"
	"encoding/binary"
	"iter"
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/internal/sweep"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	spaceEntries = "gap.journal"
	spaceHead    = "gap.head"
	keyHead      = "h"

	// grace is how long the entries before a drop stay for links that are about to
	// send them. Repair does not reach them.
	grace = time.Second

	// flagLitter is set on a node that has entries left to delete.
	flagLitter = "gap"

	// Where entries of more than largeEntry bytes may lie, only largeRead are read at once.
	largeEntry, largeRead = 8 << 10, 4
	// trimBatch is the most entries that a journal grows by before it is trimmed.
	trimBatch = 64
)

// head describes the journal. A position is a revision; entries come after it.
type head struct {
	kept  uint64 // every entry after this position is there
	floor uint64 // the earliest position that can be repaired from
	last  uint64 // the revision of the newest entry
	end   uint64 // the node's revision, unless the journal has missed a change
	count uint64 // of the entries after floor
	large uint64 // the revision of the newest large entry that may be stored, or zero
}

// Journal is the journal of a transaction's node.
type Journal struct {
	tx *pubsub.Tx
	head
}

// Open reads a node's journal. The value is stale once another has been written to.
func Open(tx *pubsub.Tx) *Journal {
	j := &Journal{tx: tx}
	if value, ok := tx.Buffer(spaceHead).Get(keyHead); ok {
		j.head = decodeHead(value)
	}
	return j
}

func (j *Journal) save() { j.tx.Buffer(spaceHead).Put(keyHead, j.encode()) }

// End is the revision up to which the journal has seen every change.
func (j *Journal) End() uint64 { return j.end }

// Append adds an entry, and keeps at least limit of them. The entry accounts for the
// revisions after base up to end, its own among them.
func (j *Journal) Append(e Entry, base, end uint64, limit int) {
	if !j.join(base) {
		return
	}
	if e.Drops {
		j.floor, j.count = j.last, 0
		j.tx.WakeAt(j.tx.Now().Add(grace))
	}
	value := e.Encode()
	if len(value) > largeEntry {
		j.large = e.Seq
	}
	j.tx.Space(spaceEntries).Put(key(e.Seq), value)
	j.last, j.end = e.Seq, end
	j.count++
	// Trimming many at a time spreads the cost of finding them.
	if keep := uint64(limit); j.count > keep+min(keep/64, trimBatch-1) {
		j.Trim(limit)
	}
	j.save()
}

// Pass accounts for a revision that changed nothing which a reader of the journal has.
func (j *Journal) Pass(revision uint64) {
	if j.join(revision - 1) {
		j.end = revision
		j.save()
	}
}

// CatchUp starts a journal that has missed changes afresh, at the node's revision.
func (j *Journal) CatchUp() {
	if now := j.tx.Revision(); j.end < now {
		j.join(now)
		j.end = now
		j.save()
	}
}

// join starts the journal afresh unless it ends at base. It reports false if it is past
// that, overtaken by a change that another extension made within this one.
func (j *Journal) join(base uint64) bool {
	if base == j.end {
		return true
	}
	overtaken := j.end > base
	if j.head = (head{kept: base, floor: base, last: base, large: base}); overtaken {
		j.tx.Space(spaceEntries).DeleteRange(key(base+1), "")
		j.save()
	}
	j.sweep()
	return !overtaken
}

// Trim removes all but the newest limit entries, or leaves some to the next time that the
// node is due.
func (j *Journal) Trim(limit int) {
	keep, n := uint64(limit), 0
	if j.count <= keep {
		return
	}
	from := j.floor
	for k := range j.scan(from, int(j.count-keep)) {
		if n++; n > cmp.Or(j.readSize(from), trimBatch) && j.tx.Spent() {
			j.tx.WakeAt(j.tx.Now())
			break
		}
		j.floor, j.count = revision(k), j.count-1
	}
	j.tx.Space(spaceEntries).DeleteRange(key(from+1), key(j.floor+1))
	older := j.kept < from || Littered(j.tx)
	if j.kept = j.floor; older {
		j.sweep()
	} else {
		j.forgetLarge()
	}
	j.save()
}

// Scrub removes the entries that repair no longer reaches, also of a journal that was cleared.
// Call it when the node is due.
func (j *Journal) Scrub() {
	if j.kept == j.floor && !Littered(j.tx) {
		return
	}
	j.kept = j.floor
	if j.sweep(); j.floor != 0 {
		j.save()
	}
}

// Littered says whether a node has entries left for [Journal.Scrub].
func Littered(tx *pubsub.Tx) bool { return tx.Flag(flagLitter) }

// sweep deletes the entries up to kept, or all if there is no journal, in as many turns as it takes.
func (j *Journal) sweep() {
	q := pubsub.RecordQuery{Limit: largeRead}
	if j.kept != 0 {
		q = pubsub.RecordQuery{To: key(j.kept + 1), Limit: j.readSize(0)}
	}
	done := sweep.Range(j.tx, spaceEntries, q)
	if done {
		j.forgetLarge()
	} else {
		j.tx.WakeAt(j.tx.Now())
	}
	if done == Littered(j.tx) {
		j.tx.SetFlag(flagLitter, !done)
	}
}

func (j *Journal) forgetLarge() {
	if j.large <= j.kept {
		j.large = 0
	}
}

// Clear removes the journal.
func (j *Journal) Clear() {
	j.tx.Buffer(spaceHead).Delete(keyHead)
	j.head = head{}
	j.sweep()
}

// readSize is how many of the entries after a position may be read at once, or zero for many.
func (j *Journal) readSize(position uint64) int {
	if position < j.large {
		return largeRead
	}
	return 0
}

// scan yields up to limit stored entries after a position.
func (j *Journal) scan(position uint64, limit int) iter.Seq2[string, string] {
	entries, q := j.tx.Space(spaceEntries), pubsub.RecordQuery{From: key(position + 1), Limit: limit}
	if size := j.readSize(position); size == 0 || limit <= size {
		return entries.Scan(q)
	}
	return func(yield func(key, value string) bool) {
		q.Limit = largeRead
		for k, value := range sweep.Scan(entries, q) {
			if limit--; !yield(k, value) || limit == 0 {
				return
			}
		}
	}
}

// Payer is who pays for a record of a journal: an entry's publisher, or else zero.
func Payer(space, _, value string) (publisher wire.JID) {
	if space == spaceEntries {
		r := reader{rest: value}
		_, _ = r.text(), r.text()
		publisher = r.jid() // nobody, if it is damaged
	}
	return publisher
}

// Repairs says whether the journal can bring a reader from a position up to date.
func (j *Journal) Repairs(position uint64) bool {
	now := j.tx.Revision()
	return position == now || (j.end == now && j.floor <= position && position <= now)
}

// Leads says whether [Journal.After] is complete from a position up to [Journal.End].
func (j *Journal) Leads(position uint64) bool { return j.kept <= position && position < j.end }

// After yields up to limit entries after a position. It stops after an error.
func (j *Journal) After(position uint64, limit int) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for k, value := range j.scan(position, limit) {
			e, err := j.decode(k, value)
			if !yield(e, err) || err != nil {
				return
			}
		}
	}
}

// Tail returns the newest entries, oldest first, and the position that they follow. It
// goes back for as long as take accepts them.
func (j *Journal) Tail(take func(*Entry) bool) (entries []Entry, from uint64) {
	if j.end == 0 {
		return nil, j.tx.Revision()
	}
	from = j.kept
	for k, value := range sweep.Scan(j.tx.Space(spaceEntries), pubsub.RecordQuery{From: key(j.kept + 1), Reverse: true, Limit: j.readSize(j.kept)}) {
		e, err := j.decode(k, value)
		if err != nil || !take(&e) {
			from = revision(k)
			break
		}
		entries = append(entries, e)
	}
	slices.Reverse(entries)
	return entries, from
}

// Get returns the entry with a revision, if repair reaches it.
func (j *Journal) Get(seq uint64) (Entry, bool) {
	if !j.Repairs(seq - 1) {
		return Entry{}, false
	}
	value, ok := j.tx.Space(spaceEntries).Get(key(seq))
	if !ok {
		return Entry{}, false
	}
	e, err := j.decode(key(seq), value)
	return e, err == nil
}

func (j *Journal) decode(k, value string) (Entry, error) {
	if len(k) != len(key(0)) {
		value = ""
	}
	e, err := DecodeEntry(revision(k), value)
	if err != nil {
		j.tx.ReportDamage("%v", err)
	}
	return e, err
}

// Verify reports the damage in the journal.
func (j *Journal) Verify() {
	if value, ok := j.tx.Buffer(spaceHead).Get(keyHead); ok && j.head == (head{}) && value != j.encode() {
		j.tx.ReportDamage("the journal's head is damaged")
	}
	var reached uint64
	for k, value := range j.tx.Space(spaceEntries).Scan(pubsub.RecordQuery{}) {
		if _, _ = j.decode(k, value); revision(k) > j.floor {
			reached++
		}
	}
	if reached != j.count && !j.tx.Flag(flagLitter) {
		j.tx.ReportDamage("the journal has %d entries, and its head says %d", reached, j.count)
	}
}

func key(revision uint64) string { return string(binary.BigEndian.AppendUint64(nil, revision)) }

func revision(key string) uint64 {
	var b [8]byte
	copy(b[:], key) // a damaged key may be shorter
	return binary.BigEndian.Uint64(b[:])
}
