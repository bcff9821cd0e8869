package link

import (
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/gap/internal/serial"
)

// maxHeld is how many bytes of images a link holds for link repair.
const maxHeld = 16 << 10

// sender is the sending end of a link as a state machine: its numbers, its memory of
// what they stood for, its pace and its heartbeats. It is told the time.
type sender[P any] struct {
	history serial.History[slot[P]]
	held    int    // bytes of the frames that history holds
	pace    bucket // keeps a number from coming round again while it is in flight

	heartbeat time.Duration
	lastSent  time.Time
}

// slot is what a sender remembers of a publish in order to repeat it.
type slot[P any] struct {
	topic string // empty for what concerns no item
	// seq is the publish's source number, the revision at which an image was read, or
	// a heartbeat's sum.
	seq, prev uint64
	held      *Frame[P] // one that its topic cannot give again
	lost      bool      // one of those that was too large to hold
}

func newSender[P any](c *Config, now time.Time) sender[P] {
	return sender[P]{
		history: serial.History[slot[P]]{Width: c.Width, Limit: c.History},
		pace:    bucket{rate: float64(c.Width.Half()) / 1.5}, heartbeat: c.Heartbeat, lastSent: now,
	}
}

// spare is how many numbers may be used now, up to most.
func (s *sender[P]) spare(now time.Time, most int) int { return s.pace.spare(now, most) }

// number takes the next number for a publish, and remembers it.
func (s *sender[P]) number(memo slot[P]) uint64 {
	number, at := s.history.Push()
	if at.held != nil {
		s.held -= at.held.Size
	}
	if memo.held != nil {
		if s.held+memo.held.Size > maxHeld {
			memo.held, memo.lost = nil, true
		} else {
			s.held += memo.held.Size
		}
	}
	*at = memo
	return number
}

// sent notes that n newly numbered publishes have left.
func (s *sender[P]) sent(now time.Time, n int) {
	s.lastSent = now
	s.pace.spend(now, n)
}

// beatAt is when a heartbeat is due, unless something is sent before.
func (s *sender[P]) beatAt() time.Time { return s.lastSent.Add(s.heartbeat) }

// recall returns the slots of some gaps, if all of them can be repeated.
func (s *sender[P]) recall(gaps []serial.Gap) ([]serial.Numbered[slot[P]], bool) {
	slots, ok := s.history.Recall(gaps)
	return slots, ok && !slices.ContainsFunc(slots, func(r serial.Numbered[slot[P]]) bool { return r.Value.lost })
}
