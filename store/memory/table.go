package memory

import (
	"iter"
	"slices"
	"strings"

	"github.com/tidwall/btree"
)

// table is an ordered map of strings whose writes can be taken back.
//
// It copies keys and values into pages, where the garbage collector has no pointer to
// follow. With an object for each, marking 100,000 nodes would cost a request as much
// as the request's own work.
type table[R comparable] struct {
	pages  btree.Map[string, *page[R]] // by floor; the first has the empty one
	floors strings.Builder             // the latest floors, side by side for the processor's cache
	undo   []change[R]
}

// entry is a key with its value. Ref is for what is shared, or too large to copy.
type entry[R comparable] struct {
	ref        R
	key, value string
}

// plain is the ref of a table that has none.
type plain struct{}

// change is what a key held before a write.
type change[R comparable] struct {
	entry[R]
	existed bool
}

// A full page splits. One that is new or sparse joins its neighbours, if that leaves room,
// so no two sparse pages lie side by side.
const (
	fullPage   = 64
	joinedPage = 48
	sparsePage = 16
)

// keptChanges is the longest undo log that is kept for the next transaction.
const keptChanges = 4096

func newTable[R comparable]() *table[R] {
	t := new(table[R])
	t.pages.Set("", new(page[R]))
	return t
}

// seek returns the page and the index at which key is, or would be.
func (t *table[R]) seek(key string) (p *page[R], i int, found bool) {
	t.pages.Descend(key, func(_ string, below *page[R]) bool {
		p = below
		return false
	})
	i, found = p.search(key)
	return p, i, found
}

func (t *table[R]) get(key string) (e entry[R], found bool) {
	p, i, found := t.seek(key)
	if found {
		e = p.entry(i)
	}
	return e, found
}

// scan yields the entries with from <= key < to. The table must not be written meanwhile.
func (t *table[R]) scan(from, to string, reverse bool) iter.Seq[entry[R]] {
	return func(yield func(entry[R]) bool) {
		if reverse {
			t.descend(from, to, yield)
		} else {
			t.ascend(from, to, yield)
		}
	}
}

func (t *table[R]) ascend(from, to string, yield func(entry[R]) bool) {
	for p, i, _ := t.seek(from); p != nil; p, i = p.next, 0 {
		for ; i < len(p.slots); i++ {
			if e := p.entry(i); e.key >= to || !yield(e) {
				return
			}
		}
	}
}

func (t *table[R]) descend(from, to string, yield func(entry[R]) bool) {
	for p, end, _ := t.seek(to); p != nil; p, end = p.prev, fullPage {
		for i := min(end, len(p.slots)) - 1; i >= 0; i-- {
			if e := p.entry(i); e.key < from || !yield(e) {
				return
			}
		}
	}
}

// put stores the value that the parts make together, and returns the one it replaces.
func (t *table[R]) put(key string, ref R, parts ...string) (old entry[R], found bool) {
	p, i, found := t.seek(key)
	if found {
		old = p.entry(i)
	} else {
		if len(p.slots) == fullPage {
			p, i = t.split(p, i, key)
		}
		p.slots = slices.Insert(p.slots, i, slot[R]{})
	}
	p.write(i, key, ref, parts...)
	t.undo = append(t.undo, change[R]{entry[R]{old.ref, p.entry(i).key, old.value}, found})
	return old, found
}

// split makes room for a key that belongs at index i of a full page, and returns where
// it belongs now. Keys that arrive in order leave full pages behind them.
func (t *table[R]) split(p *page[R], i int, key string) (*page[R], int) {
	at := max(i, fullPage/2)
	right := &page[R]{slots: make([]slot[R], 0, fullPage)}
	if at == i {
		right.floor = t.keep(key)
	} else {
		right.floor = t.keep(p.entry(at).key)
	}
	right.text.Grow(min(p.live+p.live/8, keptRoom))
	right.link(p.next)
	right.take(p, at)
	p.link(right)
	t.pages.Set(right.floor, right)
	t.join(right, right.next) // or keys that arrive in falling order would each get a page
	if at == i {
		return right, 0
	}
	return p, i
}

// keep returns a copy of a new page's floor.
func (t *table[R]) keep(floor string) string {
	if t.floors.Len()+len(floor) > t.floors.Cap() {
		t.floors.Reset()
		t.floors.Grow(max(len(floor), leastRoom))
	}
	t.floors.WriteString(floor)
	return t.floors.String()[t.floors.Len()-len(floor):]
}

// remove returns the entry that it removes.
func (t *table[R]) remove(key string) (old entry[R], found bool) {
	p, i, found := t.seek(key)
	if found {
		old = p.entry(i)
		t.undo = append(t.undo, change[R]{old, true})
		t.cut(p, i, i+1)
	}
	return old, found
}

// discard removes the entries with from <= key < to, a page at a time and for good.
func (t *table[R]) discard(from, to string) {
	for {
		p, i, _ := t.seek(from)
		for p != nil && i == len(p.slots) {
			p, i = p.next, 0
		}
		if p == nil {
			return
		}
		end := i
		for end < len(p.slots) && p.entry(end).key < to {
			end++
		}
		if end == i {
			return
		}
		t.cut(p, i, end)
	}
}

func (t *table[R]) cut(p *page[R], i, end int) {
	if p.cut(i, end); len(p.slots) <= sparsePage {
		t.join(p, p.next)
		t.join(p.prev, p)
	}
}

func (t *table[R]) join(left, right *page[R]) {
	if left == nil || right == nil || len(left.slots)+len(right.slots) > joinedPage {
		return
	}
	left.link(right.next)
	left.take(right, 0)
	t.pages.Delete(right.floor)
	// The tree may keep a stale pointer to it, which must not lead to all that die later.
	*right = page[R]{}
}

// rollback takes back the writes since the last commit.
func (t *table[R]) rollback() {
	for _, c := range slices.Backward(t.undo) {
		if c.existed {
			t.put(c.key, c.ref, c.value)
		} else {
			t.remove(c.key)
		}
	}
	t.commit()
}

func (t *table[R]) commit() {
	clear(t.undo)
	if t.undo = t.undo[:0]; cap(t.undo) > keptChanges {
		t.undo = nil
	}
}
