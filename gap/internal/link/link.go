package link

import (
	"time"

	"github.com/pubsubx/pubsubx/gap/internal/serial"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// link is one subscriber's numbered stream. The hub's lock guards it.
type link[P any] struct {
	sender[P]
	site    *site[P]
	to      wire.JID
	id      uint64
	cursors map[string]*cursor[P]      // by topic
	dirty   []*cursor[P]               // those that may have something to send, in turn
	repeats []serial.Numbered[slot[P]] // asked for by link repair
	stanzas uint64

	timer                            *time.Timer
	lastHeard, nextPoll, nextRefresh time.Time
	queued, closed                   bool
	beatNow                          bool // a heartbeat is due early
	alone                            bool // its last round failed, perhaps through its fault
}

// cursor is a topic on a link. Subscribing again or a source repair replaces it.
type cursor[P any] struct {
	link    *link[P]
	topic   string
	request uint64
	dirty   bool
	progress[P]
}

// progress is how far a link has sent a topic. Only the hub's loop changes it.
type progress[P any] struct {
	from  uint64 // the position at which it began, or zero before its first image
	at    uint64 // the position
	last  uint64 // the latest source number sent
	until uint64 // up to here it is repair, and paced

	dropping   bool // the drop waits for a number, whatever happens to the topic meanwhile
	imaging    bool // an image is to be sent
	refreshing bool // which only repeats what the subscriber has
	refreshDue bool
	place      Place    // where the image goes on
	ready      *Part[P] // a part that has been read
}

// position is where the link will go on from, or zero if that is still open.
func (p *progress[P]) position() uint64 {
	switch {
	case !p.imaging || p.refreshing:
		return p.at
	case p.ready != nil:
		return p.ready.Read
	}
	return 0
}

func (p *progress[P]) endImage() {
	p.imaging, p.refreshing, p.refreshDue, p.ready, p.place = false, false, false, nil, Place{}
}

// Start is where a topic starts on a link.
type Start[P any] struct {
	topic string
	progress[P]
}

// Topic is the name of what starts.
func (s Start[P]) Topic() string { return s.topic }

// Resume starts a topic after a position. Up to the revision until, that is repair.
func Resume[P any](topic string, after, until uint64) Start[P] {
	return Start[P]{topic, progress[P]{from: after, at: after, last: after, until: until}}
}

// Afresh starts a topic with its image. The first part is nil unless it has been read.
func Afresh[P any](topic string, first *Part[P]) Start[P] {
	return Start[P]{topic, progress[P]{imaging: true, ready: first}}
}

func (l *link[P]) sum() (sum uint64) {
	for _, c := range l.cursors {
		if c.imaging && c.last == 0 {
			sum += serial.Awaited
		} else {
			sum += c.last
		}
	}
	return sum
}

// mark has the loop look at a cursor in the link's next turn.
func (c *cursor[P]) mark() {
	if !c.dirty {
		c.dirty = true
		c.link.dirty = append(c.link.dirty, c)
	}
}

func (c *cursor[P]) current() bool { return c.link.cursors[c.topic] == c }
