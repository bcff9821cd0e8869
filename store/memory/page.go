package memory

import (
	"encoding/binary"
	"slices"
	"strings"
)

// page holds neighbouring entries of a [table]. Its text is only ever added to, or
// replaced as a whole, so the strings that it hands out need no copy and stay valid.
type page[R comparable] struct {
	floor      string // no key in the page is lower, and none in the page before is as high
	prev, next *page[R]
	shared     int // how many bytes every key that belongs here begins with

	slots []slot[R] // in the order of their keys
	text  strings.Builder
	live  int // how much of text the slots use
}

// slot says where an entry's key, followed by its value, lies in its page's text.
type slot[R comparable] struct {
	ref          R
	hint         uint64 // see [page.hint]
	at           int
	keyLen, size uint32
}

func (p *page[R]) entry(i int) entry[R] {
	s := &p.slots[i]
	both := p.text.String()[s.at:][:s.size]
	return entry[R]{key: both[:s.keyLen], value: both[s.keyLen:], ref: s.ref}
}

// link makes next the page after p. The entries of p must lie below its floor.
func (p *page[R]) link(next *page[R]) {
	shared := 0
	if p.next = next; next != nil {
		next.prev = p
		for shared < min(len(p.floor), len(next.floor)) && p.floor[shared] == next.floor[shared] {
			shared++
		}
	}
	if shared != p.shared {
		p.shared = shared
		for i := range p.slots {
			p.slots[i].hint = p.hint(p.entry(i).key)
		}
	}
}

// hint is the first eight bytes in which the page's keys can differ. They settle most
// steps of a search without a look at the text, which would miss the processor's cache.
func (p *page[R]) hint(key string) uint64 {
	var b [8]byte
	copy(b[:], key[p.shared:])
	return binary.BigEndian.Uint64(b[:])
}

// search returns the index at which a key that belongs in the page is, or would be.
func (p *page[R]) search(key string) (i int, found bool) {
	text, hint := p.text.String(), p.hint(key)
	for end := len(p.slots); i < end; {
		middle := int(uint(i+end) / 2)
		// Not strings.Compare, which would move key to the heap.
		if s := &p.slots[middle]; s.hint < hint || s.hint == hint && text[s.at:][:s.keyLen] < key {
			i = middle + 1
		} else {
			end = middle
		}
	}
	return i, i < len(p.slots) && p.slots[i].hint == hint && p.entry(i).key == key
}

// write fills slot i with a key, and the value that the parts make together.
func (p *page[R]) write(i int, key string, ref R, parts ...string) {
	size := len(key)
	for _, part := range parts {
		size += len(part)
	}
	p.live -= int(p.slots[i].size)
	if p.text.Len()+size > p.text.Cap() {
		p.slots[i] = slot[R]{}
		p.repack(p.live + size + max(p.live, leastRoom))
	}
	p.slots[i] = slot[R]{ref: ref, hint: p.hint(key), at: p.text.Len(), keyLen: uint32(len(key)), size: uint32(size)}
	p.live += size
	p.text.WriteString(key)
	for _, part := range parts {
		p.text.WriteString(part)
	}
	p.trim()
}

// cut removes the entries from i up to end.
func (p *page[R]) cut(i, end int) {
	for _, s := range p.slots[i:end] {
		p.live -= int(s.size)
	}
	p.slots = slices.Delete(p.slots, i, end)
	p.trim()
}

// take moves another page's entries, from i on, to the end of this one.
func (p *page[R]) take(from *page[R], i int) {
	for k := i; k < len(from.slots); k++ {
		e := from.entry(k)
		p.slots = append(p.slots, slot[R]{})
		p.write(len(p.slots)-1, e.key, e.ref, e.value)
	}
	from.cut(i, len(from.slots))
}

// How many unused bytes a page gets when its text is full, and how many it may always keep.
const (
	leastRoom = 1 << 10
	keptRoom  = 8 << 10
)

// trim lets go of a text that is mostly dead.
func (p *page[R]) trim() {
	if p.text.Cap() > 4*p.live+keptRoom {
		p.repack(p.live)
	}
}

// repack moves the live entries to a new text of the given capacity.
func (p *page[R]) repack(capacity int) {
	old := p.text.String()
	p.text.Reset()
	p.text.Grow(capacity)
	for i := range p.slots {
		s := &p.slots[i]
		both := old[s.at:][:s.size]
		s.at = p.text.Len()
		p.text.WriteString(both)
	}
}
