package gap

import (
	"math"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// link is one subscriber's numbered stream. The hub's lock guards it.
type link struct {
	site    *site
	to      wire.JID
	id      uint64
	cursors map[string]*cursor // by topic
	dirty   []*cursor          // those that may have something to send, in turn
	repeats []repeat           // asked for by link repair

	sent    uint64 // how many numbers it has used
	history []slot // a ring of the latest
	held    int    // bytes of the publishes that history holds
	pace    bucket // keeps a number from coming round again while it is in flight
	stanzas uint64

	timer                 *time.Timer
	lastSent, lastHeard   time.Time
	nextPoll, nextRefresh time.Time
	queued, closed        bool
	beatNow               bool // a heartbeat is due early
	alone                 bool // its last round failed, perhaps through its fault
}

// cursor is a topic on a link. Subscribing again or a source repair replaces it.
type cursor struct {
	link  *link
	topic string
	dirty bool
	progress
}

// progress is how far a link has sent a topic. Only the hub's loop changes it.
type progress struct {
	at    uint64 // the position in the journal
	last  uint64 // the latest source number sent
	until uint64 // up to here it is repair, and paced

	imaging    bool // an image is to be sent
	refreshing bool // which only repeats what the subscriber has
	refreshDue bool
	part       part     // where the image goes on
	ready      *Publish // a part that has been read
	readyAt    uint64   // at this revision
}

// slot is what a link remembers of a publish in order to repeat it.
type slot struct {
	topic string // empty for what concerns no item
	// seq is the journal's entry, the revision at which an image was read, or a
	// heartbeat's sum.
	seq, prev uint64
	held      *Publish // one that the journal does not have
	lost      bool     // one of those that was too large to hold
}

type repeat struct {
	slot
	number uint64
}

// maxHeld is how many bytes of images a link holds for link repair.
const maxHeld = 16 << 10

func heartbeat(service wire.JID, sum uint64) Publish {
	return Publish{Topic: HeartbeatTopic, Source: service.String(), Sum: sum}
}

// number gives a publish the link's next number, and remembers it.
func (l *link) number(s *settings, p Publish, memo slot) Publish {
	p.Linked, p.LinkSeq = true, s.width.Add(0, l.sent)
	i := int(l.sent % uint64(s.limits.LinkHistory))
	if i == len(l.history) {
		l.history = append(l.history, slot{})
	}
	if old := l.history[i].held; old != nil {
		l.held -= publishSize(*old)
	}
	if memo.held != nil {
		if size := publishSize(p); l.held+size > maxHeld {
			memo.held, memo.lost = nil, true
		} else {
			l.held += size
		}
	}
	l.history[i] = memo
	l.sent++
	return p
}

// recall returns the slots of some gaps, unless it has forgotten one or never sent it.
func (l *link) recall(s *settings, gaps []LinkGap) (repeats []repeat, ok bool) {
	for _, g := range gaps {
		back, sent := s.width.Distance(g.From, s.width.Add(0, l.sent))
		length, forward := s.width.Distance(g.From, g.To)
		if !sent || !forward || back > uint64(len(l.history)) || length >= back || (g.From == 0 && back != l.sent) {
			return nil, false
		}
		for place := l.sent - back; place <= l.sent-back+length; place++ {
			r := repeat{l.history[place%uint64(s.limits.LinkHistory)], s.width.Add(0, place)}
			if r.lost || len(repeats) == len(l.history) {
				return nil, false
			}
			repeats = append(repeats, r)
		}
	}
	return repeats, true
}

// awaited is what a topic adds to a heartbeat's sum until its first image is complete.
const awaited = math.MaxUint64

func (l *link) sum() (sum uint64) {
	for _, c := range l.cursors {
		if c.imaging && c.last == 0 {
			sum += awaited
		} else {
			sum += c.last
		}
	}
	return sum
}

// mark has the loop look at a cursor in the link's next turn.
func (c *cursor) mark() {
	if !c.dirty {
		c.dirty = true
		c.link.dirty = append(c.link.dirty, c)
	}
}

func (c *cursor) current() bool { return c.link.cursors[c.topic] == c }

// bucket is a token bucket that holds a second's worth. Unlike the usual one it may
// go into debt, because what a read costs is known only afterwards.
type bucket struct {
	rate, spent float64
	at          time.Time
}

// level is how many tokens there are.
func (b *bucket) level(now time.Time) float64 {
	b.spent, b.at = max(0, b.spent-b.rate*now.Sub(b.at).Seconds()), now
	return b.rate - b.spent
}

func (b *bucket) spend(now time.Time, n int) {
	b.level(now)
	b.spent += float64(n)
}

// spare is how many tokens a stream may take, up to most. It leaves half, for requests.
func (b *bucket) spare(now time.Time, most int) int {
	return int(min(max(b.level(now)-b.rate/2+0.5, 0), float64(most)))
}
