package seq

import (
	"cmp"
	"iter"
	"math"
	"slices"
)

// Change is the latest state of one entry of a data set.
type Change[T any] struct {
	// Num is the set's number after the change; no two changes share one. A result
	// does not tell the numbers of its entries, so there it decodes as zero.
	Num uint64
	// ID names the entry within the set.
	ID string
	// Value is the entry. Of a removed one, only what identifies it counts.
	Value T
	// Removed says that the entry has left the set.
	Removed bool
}

// Set is a snapshot of a data set, as one requester may see it.
type Set[T any] interface {
	// History says which numbers the set can answer for.
	History() (History, error)
	// Entries yields the entries last written after a number, in the order of Num.
	Entries(after uint64) iter.Seq2[Change[T], error]
	// Removals yields the removals made after a number, in the order of Num. It may
	// include those of entries that were written again since.
	Removals(after uint64) iter.Seq2[Change[T], error]
}

// History is what a [Set] remembers.
type History struct {
	// Latest is the set's number, which is positive and rises with every change.
	Latest uint64
	// Horizon is the number after which every removal is remembered. A set that
	// remembers none gives the number of its last.
	Horizon uint64
	// Unsteady says that what the requester sees can change while Latest does not.
	Unsteady bool
}

// Terms say how an answer can travel. With neither Inline nor PushSize, a set that
// has changed is sent complete.
type Terms[T any] struct {
	// Size returns the bytes that a change takes in a result. It is required.
	Size func(Change[T]) int
	// PushSize, if set, allows interim pushes, and returns the bytes of one.
	PushSize func(Change[T]) int
	// Inline allows changes in the result itself, and comes before PushSize. The
	// complete set then replaces them only if it saves more than 256 bytes.
	Inline bool
	// Room is the most bytes of entries in one result, and Max the most entries.
	// Zero means no limit. A result always has room for one.
	Room, Max int
}

// Kind says how an [Answer] brings a copy up to date.
type Kind int

// The kinds of [Answer].
const (
	Unchanged Kind = iota // the copy is current; the result is empty
	Complete              // the entries replace the copy
	Delta                 // the changes, which are in the result, apply to the copy
	Interim               // the changes follow the result as pushes
)

// Answer is the outcome of a request.
type Answer[T any] struct {
	// Kind says what Changes are for.
	Kind Kind
	// Changes apply in order, and name no entry twice.
	Changes []Change[T]
	// Position is where the copy stands after them.
	Position Position
	// More says that the answer was cut: a request from Position goes on.
	More bool

	from  Position
	plain uint64 // from this number on, a bare number says where a cut falls
	whole uint64 // the set's number
}

// Push is one change that is sent on its own: a roster push or a disco#items
// notification.
type Push[T any] struct {
	Change[T]
	// Since is the oldest number of a copy that the push alone takes to Num, or
	// zero if the sender does not say. It shows a receiver what it has missed.
	Since uint64
}

const (
	// maxInterim is the most pushes that one request causes.
	maxInterim = 2000
	// deltaMargin keeps a small delta from giving way to a complete set that is barely
	// shorter, and that its receiver would have to compare with its whole copy.
	deltaMargin = 256
)

// Decide answers a requester whose copy stands at from. Unless the answer is the
// complete set, its cost depends on the changes and not on the size of the set.
func Decide[T any](set Set[T], from Position, terms Terms[T]) (Answer[T], error) {
	h, err := set.History()
	if err != nil {
		return Answer[T]{}, err
	}
	a := Answer[T]{Position: Position{Num: h.Latest}, from: from, plain: math.MaxUint64, whole: h.Latest}
	switch known := from.Num != 0 && h.Horizon <= from.Num && from.Num <= h.Latest; {
	case known && from.Cursor != 0:
		// Removals go first, so that a long transfer keeps ahead of the horizon.
		a, _, err := a.page(Delta, concat(set.Removals(from.Num), set.Entries(from.Cursor)), terms)
		return a, err
	case !known || h.Unsteady:
		if terms.Inline && !h.Unsteady {
			a.plain = h.Horizon
		}
		return a.complete(set, terms)
	case from.Num == h.Latest:
		return Answer[T]{}, nil
	}

	changes := merge(set.Entries(from.Num), set.Removals(from.Num))
	delta := a
	var cost int
	switch {
	case terms.Inline:
		delta.plain = 0
		delta, cost, err = delta.page(Delta, changes, terms)
		cost -= deltaMargin
	case terms.PushSize != nil:
		delta, cost, err = delta.page(Interim, changes, Terms[T]{Size: terms.PushSize, Max: maxInterim})
	default:
		delta, _, err = delta.page(Complete, changes, Terms[T]{Size: terms.Size, Max: 1})
	}
	switch {
	case err != nil:
		return Answer[T]{}, err
	case delta.Kind != Delta && len(delta.Changes) == 0:
		return Answer[T]{}, nil // the changes are hidden, and no push could carry the number
	case delta.Kind == Complete || (delta.Kind == Interim && delta.More):
		return a.complete(set, terms)
	}
	if cheaper, err := takesLess(set.Entries(0), terms.Size, cost); err != nil {
		return Answer[T]{}, err
	} else if cheaper {
		return a.complete(set, terms)
	}
	return delta, nil
}

// Pushes returns the pushes that follow an [Interim] answer. The last carries the
// answer's number, by which the receiver knows it.
func (a Answer[T]) Pushes() []Push[T] {
	if a.Kind != Interim {
		return nil
	}
	pushes, since := make([]Push[T], len(a.Changes)), a.from.Num
	for i, c := range a.Changes {
		if i == len(pushes)-1 {
			c.Num = a.Position.Num
		}
		pushes[i], since = Push[T]{Change: c, Since: since}, c.Num
	}
	return pushes
}

func (a Answer[T]) complete(set Set[T], terms Terms[T]) (Answer[T], error) {
	a, _, err := a.page(Complete, set.Entries(0), terms)
	return a, err
}

// page fills the answer with as many changes as the terms allow, keeping the last
// for each entry, and returns their size.
func (a Answer[T]) page(kind Kind, changes iter.Seq2[Change[T], error], terms Terms[T]) (Answer[T], int, error) {
	type kept struct {
		num  uint64
		size int
	}
	room, most := cmp.Or(terms.Room, math.MaxInt), cmp.Or(terms.Max, math.MaxInt)
	last, total, cut := map[string]kept{}, 0, false
	for c, err := range changes {
		if err != nil {
			return Answer[T]{}, 0, err
		}
		size := terms.Size(c)
		old, again := last[c.ID]
		if cut = len(last) > 0 && (total-old.size+size > room || (len(last) >= most && !again)); cut {
			break
		}
		total += size - old.size
		last[c.ID] = kept{c.Num, size}
		a.Changes = append(a.Changes, c)
	}
	a.Kind = kind
	a.Changes = slices.DeleteFunc(a.Changes, func(c Change[T]) bool { return last[c.ID].num != c.Num })
	if cut {
		a = a.cut(len(a.Changes))
	}
	return a, total, nil
}

// cut ends the answer after n changes, where n is positive.
func (a Answer[T]) cut(n int) Answer[T] {
	a.Changes, a.More = a.Changes[:n], true
	switch last := a.Changes[n-1]; {
	case last.Num >= a.plain:
		a.Position = Position{Num: last.Num}
	case last.Removed:
		a.Position = Position{Num: last.Num, Cursor: a.from.Cursor}
	default:
		a.Position = Position{Num: a.whole, Cursor: last.Num}
	}
	return a
}

// takesLess says whether the entries take fewer than limit bytes, and reads no more
// of them than that.
func takesLess[T any](entries iter.Seq2[Change[T], error], size func(Change[T]) int, limit int) (bool, error) {
	if limit <= 0 {
		return false, nil
	}
	for c, err := range entries {
		if err != nil {
			return false, err
		}
		if limit -= size(c); limit <= 0 {
			return false, nil
		}
	}
	return true, nil
}

func concat[T any](a, b iter.Seq2[Change[T], error]) iter.Seq2[Change[T], error] {
	return func(yield func(Change[T], error) bool) {
		for c, err := range a {
			if !yield(c, err) {
				return
			}
		}
		b(yield)
	}
}

// merge interleaves two runs of changes by their numbers.
func merge[T any](a, b iter.Seq2[Change[T], error]) iter.Seq2[Change[T], error] {
	return func(yield func(Change[T], error) bool) {
		next, stop := iter.Pull2(b)
		defer stop()
		head, headErr, ok := next()
		drain := func(before uint64) bool {
			for ; ok && (headErr != nil || head.Num < before); head, headErr, ok = next() {
				if !yield(head, headErr) {
					return false
				}
			}
			return true
		}
		for c, err := range a {
			if !drain(c.Num) || !yield(c, err) {
				return
			}
		}
		drain(math.MaxUint64)
	}
}
