package gap

import (
	"cmp"

	"github.com/pubsubx/pubsubx/gap/internal/serial"
)

// Width is how many bits a link's numbers have, from 2 to 64. A link counts 0, 1, 2
// and so on up to [Width.Max], and then goes on from 1: zero only ever starts a link.
type Width uint8

// Max is the highest number.
func (w Width) Max() uint64 { return serial.Width(w).Max() }

// Next returns the number that follows n.
func (w Width) Next(n uint64) uint64 { return w.Add(n, 1) }

// Add returns the number that comes the given steps after n.
func (w Width) Add(n, steps uint64) uint64 { return serial.Width(w).Add(n, steps) }

// Distance returns how many steps lead from one number to another. It reports false
// if to is not among the half of all numbers that count as ahead.
func (w Width) Distance(from, to uint64) (steps uint64, ahead bool) {
	return serial.Width(w).Distance(from, to)
}

// defaultBuffer is how far ahead a [Reorder] holds publishes unless told otherwise.
const defaultBuffer = 4096

// Reorder puts the publishes of one link in order, from number zero. The zero value
// is ready for a link of 32 bits. It is not safe for concurrent use.
type Reorder struct {
	// Width is that of the link's numbers; zero means 32.
	Width Width
	// Limit is how far ahead of a gap it holds publishes; zero means 4,096.
	Limit int

	order serial.Reorder[Publish]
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

// Add takes a publish by its LinkSeq.
func (r *Reorder) Add(p Publish) Verdict {
	r.order.Width, r.order.Limit = serial.Width(cmp.Or(r.Width, defaultLinkBits)), cmp.Or(r.Limit, defaultBuffer)
	return Verdict(r.order.Add(p.LinkSeq, p))
}

// Next removes and returns the next publish in order, if it has come.
func (r *Reorder) Next() (Publish, bool) { return r.order.Next() }

// Len is how many publishes it holds.
func (r *Reorder) Len() int { return r.order.Len() }

// Gaps returns the numbers that are missing before those held, earliest first.
func (r *Reorder) Gaps() []LinkGap { return linkGaps(r.order.Gaps()) }

// Reset forgets everything, and expects zero next.
func (r *Reorder) Reset() { r.order.Reset() }

func linkGaps(gaps []serial.Gap) []LinkGap {
	return convert(gaps, func(g serial.Gap) LinkGap { return LinkGap(g) })
}

func convert[From, To any](list []From, one func(From) To) (converted []To) {
	for _, v := range list {
		converted = append(converted, one(v))
	}
	return converted
}
