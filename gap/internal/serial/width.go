// Package serial is the arithmetic of link numbers, and what each end of a link keeps
// by them: the sender a [History], and the receiver a [Reorder]. It knows no clock, no
// goroutine and no publish.
package serial

import "math"

// Width is how many bits the numbers have, from 2 to 64. They run from 0 up to
// [Width.Max], and then go on from 1.
type Width uint8

// Max is the highest number.
func (w Width) Max() uint64 { return math.MaxUint64 >> (64 - min(max(w, 2), 64)) }

// Half is how many numbers count as ahead of any one.
func (w Width) Half() uint64 { return w.Max() / 2 }

// Add returns the number that comes the given steps after n.
func (w Width) Add(n, steps uint64) uint64 {
	if left := w.Max() - n; steps > left {
		return (steps-left-1)%w.Max() + 1
	}
	return n + steps
}

// Distance returns how many steps lead from one number to another, if that is ahead.
func (w Width) Distance(from, to uint64) (steps uint64, ahead bool) {
	switch {
	case from > w.Max() || to > w.Max() || (to == 0 && from != 0):
		return 0, false
	case to >= from:
		steps = to - from
	default:
		steps = w.Max() - from + to
	}
	return steps, steps <= w.Half()
}

// Gap is a run of numbers, both ends included. It may wrap.
type Gap struct{ From, To uint64 }
