package gap

import (
	"cmp"
	"maps"
	"math"
	"slices"
)

// Width is how many bits a link's numbers have, from 2 to 64. A link counts 0, 1, 2
// and so on up to [Width.Max], and then goes on from 1: zero only ever starts a link.
type Width uint8

// Max is the highest number.
func (w Width) Max() uint64 { return math.MaxUint64 >> (64 - min(max(w, 2), 64)) }

// Next returns the number that follows n.
func (w Width) Next(n uint64) uint64 { return w.Add(n, 1) }

// Add returns the number that comes the given steps after n.
func (w Width) Add(n, steps uint64) uint64 {
	if left := w.Max() - n; steps > left {
		return (steps-left-1)%w.Max() + 1
	}
	return n + steps
}

// Distance returns how many steps lead from one number to another. It reports false
// if to is not among the half of all numbers that count as ahead.
func (w Width) Distance(from, to uint64) (steps uint64, ahead bool) {
	switch {
	case from > w.Max() || to > w.Max() || (to == 0 && from != 0):
		return 0, false
	case to >= from:
		steps = to - from
	default:
		steps = w.Max() - from + to
	}
	return steps, steps <= w.half()
}

func (w Width) half() uint64 { return w.Max() / 2 }

// defaultBuffer is how far ahead a [Reorder] holds publishes unless told otherwise.
const defaultBuffer = 4096

// Reorder puts the publishes of one link in order, from number zero. The zero value
// is ready for a link of 32 bits. It is not safe for concurrent use.
type Reorder struct {
	// Width is that of the link's numbers; zero means 32.
	Width Width
	// Limit is how far ahead of a gap it holds publishes; zero means 4,096.
	Limit int

	taken uint64             // how many have left in order
	held  map[uint64]Publish // by their place in the link
}

// Verdict is what [Reorder.Add] made of a publish.
type Verdict int

// The verdicts. Only an Accepted publish is kept.
const (
	Accepted  Verdict = iota
	Duplicate         // it has been added before
	TooFar            // it is further ahead than the limit
	// Zero is a number 0 after the link has begun. It is either a late copy or the
	// start of a new link, which calls for [Reorder.Reset]; [Query.Link] tells which.
	Zero
)

func (r *Reorder) width() Width { return cmp.Or(r.Width, defaultLinkBits) }

func (r *Reorder) number(place uint64) uint64 { return r.width().Add(0, place) }

// Add takes a publish by its LinkSeq.
func (r *Reorder) Add(p Publish) Verdict {
	steps, ahead := r.width().Distance(r.number(r.taken), p.LinkSeq)
	_, held := r.held[r.taken+steps]
	switch {
	case p.LinkSeq == 0 && r.taken > 0:
		return Zero
	case !ahead || held:
		return Duplicate
	case steps >= uint64(cmp.Or(r.Limit, defaultBuffer)):
		return TooFar
	}
	if r.held == nil {
		r.held = map[uint64]Publish{}
	}
	r.held[r.taken+steps] = p
	return Accepted
}

// Next removes and returns the next publish in order, if it has come.
func (r *Reorder) Next() (Publish, bool) {
	p, ok := r.held[r.taken]
	if ok {
		delete(r.held, r.taken)
		r.taken++
	}
	return p, ok
}

// Len is how many publishes it holds.
func (r *Reorder) Len() int { return len(r.held) }

// Gaps returns the numbers that are missing before those held, earliest first.
func (r *Reorder) Gaps() []LinkGap {
	var gaps []LinkGap
	want := r.taken
	for _, place := range slices.Sorted(maps.Keys(r.held)) {
		if place > want {
			gaps = append(gaps, LinkGap{r.number(want), r.number(place - 1)})
		}
		want = place + 1
	}
	return gaps
}

// Reset forgets everything, and expects zero next.
func (r *Reorder) Reset() { r.taken, r.held = 0, nil }
