package serial

import (
	"maps"
	"slices"
)

// Reorder puts values in the order of their numbers, from zero.
type Reorder[T any] struct {
	Width Width
	// Limit is how far ahead of a gap it holds values.
	Limit int

	taken uint64
	held  map[uint64]T // by their place in the link
}

// Verdict is what [Reorder.Add] made of a value.
type Verdict int

// The verdicts. Only an Accepted value is kept.
const (
	Accepted  Verdict = iota
	Duplicate         // its number has been added before
	TooFar            // it is further ahead than the limit
	Zero              // it has the number 0, and the link has begun
)

func (r *Reorder[T]) number(place uint64) uint64 { return r.Width.Add(0, place) }

// Add takes a value with its number.
func (r *Reorder[T]) Add(number uint64, value T) Verdict {
	steps, ahead := r.Width.Distance(r.number(r.taken), number)
	_, held := r.held[r.taken+steps]
	switch {
	case number == 0 && r.taken > 0:
		return Zero
	case !ahead || held:
		return Duplicate
	case steps >= uint64(r.Limit):
		return TooFar
	}
	if r.held == nil {
		r.held = map[uint64]T{}
	}
	r.held[r.taken+steps] = value
	return Accepted
}

// Next removes and returns the next value in order, if it has come.
func (r *Reorder[T]) Next() (T, bool) {
	value, ok := r.held[r.taken]
	if ok {
		delete(r.held, r.taken)
		r.taken++
	}
	return value, ok
}

// Taken is how many values have left in order.
func (r *Reorder[T]) Taken() uint64 { return r.taken }

// Len is how many values it holds.
func (r *Reorder[T]) Len() int { return len(r.held) }

// Gaps returns the numbers that are missing before those held, earliest first.
func (r *Reorder[T]) Gaps() []Gap {
	var gaps []Gap
	want := r.taken
	for _, place := range slices.Sorted(maps.Keys(r.held)) {
		if place > want {
			gaps = append(gaps, Gap{r.number(want), r.number(place - 1)})
		}
		want = place + 1
	}
	return gaps
}

// Reset forgets everything, and expects zero next.
func (r *Reorder[T]) Reset() { r.taken, r.held = 0, nil }

// Awaited is what a topic adds to a heartbeat's sum until its first image is complete.
// After that it adds its last source number.
const Awaited = ^uint64(0)
