//go:build unix

package reliability

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
)

// history is what the clients of a [load] were told, and what they found at its end.
// A request without a result may have taken effect or not, so it is held against nobody.
type history struct {
	published map[string]bool // items of the log
	doomed    map[string]bool // those whose delete was sent
	deleted   map[string]bool
	stored    map[string]string // the log at the end

	counts       []int // what the counter's updates wrote
	unsure       int   // updates without a result
	counted      int   // the counter at the end
	values       []string
	incarnations []uint64 // revisions of a node that is deleted and made again, in order

	sent   map[string]uint64 // the feed's publishes, with their source numbers
	heard  []heard
	resets []span

	queued     map[string]bool
	deliveries []delivery
	done       []delivery // whose delete was confirmed

	// While the store may go back, what it acknowledges may be undone. Its revisions count
	// all the same.
	doubtful bool
	excused  map[string]bool // the jobs that were worked on then
}

// span is the source numbers that a reset passed over.
type span struct{ after, upTo uint64 }

// newEpoch says whether the store went back within the span. No load makes so many changes,
// and even two restores of one backup lie further apart.
func (s span) newEpoch() bool { return s.upTo > s.after+1<<24 }

type heard struct {
	text string
	seq  uint64
}

type delivery struct {
	job     string
	attempt int
}

func newHistory() *history {
	return &history{
		published: map[string]bool{}, doomed: map[string]bool{}, deleted: map[string]bool{},
		sent: map[string]uint64{}, queued: map[string]bool{}, excused: map[string]bool{},
	}
}

// note records a result that is to last.
func (h *history) note(results map[string]bool, id string) {
	if !h.doubtful {
		results[id] = true
	}
}

func (h *history) noteJob(list *[]delivery, d delivery) {
	if *list = append(*list, d); h.doubtful {
		h.excused[d.job] = true
	}
}

// The promises that a history can break.
const (
	lostPublish = "an acknowledged publish was lost"
	lostDelete  = "an acknowledged delete was lost"
	lostLock    = "a lock was lost"
	repeated    = "a revision was repeated"
	miscounted  = "the counter is wrong"
	misheard    = "the subscriber was misled"
)

// faults lists the instances of each broken promise.
type faults map[string][]string

func (f faults) unless(ok bool, promise, format string, args ...any) {
	if !ok {
		f[promise] = append(f[promise], fmt.Sprintf(format, args...))
	}
}

func (h *history) check() faults {
	f := faults{}
	for id := range h.published {
		text, there := h.stored[id]
		f.unless(text == id || (!there && h.doomed[id]), lostPublish, "item %s", id)
		f.unless(!there || !h.deleted[id], lostDelete, "item %s", id)
	}

	f.unless(len(h.counts) <= h.counted && h.counted <= len(h.counts)+h.unsure, miscounted,
		"%d after %d updates and %d without a result", h.counted, len(h.counts), h.unsure)
	f.unless(distinct(h.counts), miscounted, "two updates wrote the same count")
	f.unless(distinct(h.values), repeated, "two writes got the same cap value")
	f.unless(distinct(h.incarnations) && slices.IsSorted(h.incarnations), repeated, "in a node that was made again")

	h.checkFeed(f)
	h.checkQueue(f)
	return f
}

func (h *history) checkFeed(f faults) {
	f.unless(distinct(slices.Collect(maps.Values(h.sent))), repeated, "two publishes got the same source number")
	for _, s := range h.resets {
		f.unless(s.newEpoch(), misheard, "a reset at %d, though the journal holds everything", s.after)
	}
	got := map[string]uint64{}
	for i, e := range h.heard {
		f.unless(got[e.text] == 0 && (i == 0 || e.seq > h.heard[i-1].seq), misheard, "%s came twice or out of order", e.text)
		got[e.text] = e.seq
	}
	for text, seq := range h.sent {
		passed := got[text] == 0 && slices.ContainsFunc(h.resets, func(s span) bool { return s.after < seq && seq <= s.upTo })
		f.unless(got[text] == seq || passed, misheard, "%s was sent as %d and heard as %d", text, seq, got[text])
	}
}

// checkQueue relies on a lock and its attempt number being one record: a service that
// forgets a lock gives its number out again.
func (h *history) checkQueue(f faults) {
	seen, latest, done := map[delivery]bool{}, map[string]int{}, map[string]bool{}
	for _, d := range h.deliveries {
		f.unless(!seen[d] || h.excused[d.job], lostLock, "attempt %d of job %s was given out twice", d.attempt, d.job)
		seen[d], latest[d.job] = true, max(latest[d.job], d.attempt)
	}
	for _, d := range h.done {
		f.unless((!done[d.job] && d.attempt == latest[d.job]) || h.excused[d.job], lostDelete, "job %s came again", d.job)
		done[d.job] = true
	}
	for job := range h.queued {
		f.unless(latest[job] > 0, lostPublish, "job %s reached no worker", job)
	}
}

func distinct[T comparable](values []T) bool {
	set := map[T]bool{}
	for _, v := range values {
		set[v] = true
	}
	return len(set) == len(values)
}

func (h *history) String() string {
	return fmt.Sprintf("%d publishes, %d deletes, %d counter updates, %d feed publishes, %d jobs, %d locks, %d job deletes, %d nodes made again; %d resets",
		len(h.published), len(h.deleted), len(h.counts), len(h.sent), len(h.queued), len(h.deliveries), len(h.done), len(h.incarnations), len(h.resets))
}

func TestCheckerFindsEachFault(t *testing.T) {
	sound := func() *history {
		return &history{
			published: map[string]bool{"kept": true, "gone": true, "unsure": true},
			doomed:    map[string]bool{"gone": true, "unsure": true}, deleted: map[string]bool{"gone": true},
			stored: map[string]string{"kept": "kept", "unacknowledged": "unacknowledged"},
			counts: []int{1, 3}, unsure: 2, counted: 3, values: []string{"a", "b"}, incarnations: []uint64{5, 9},
			sent: map[string]uint64{"x": 1, "z": 3}, heard: []heard{{"x", 1}, {"y", 2}, {"z", 3}},
			queued: map[string]bool{"j": true}, deliveries: []delivery{{"j", 1}, {"j", 3}}, done: []delivery{{"j", 3}},
		}
	}
	assert.Empty(t, sound().check())
	for promise, spoilers := range map[string][]func(*history){
		lostPublish: {
			func(h *history) { delete(h.stored, "kept") },
			func(h *history) { h.stored["kept"] = "garbled" },
			func(h *history) { h.queued["k"] = true },
		},
		lostDelete: {
			func(h *history) { h.stored["gone"] = "gone" },
			func(h *history) { h.deliveries = append(h.deliveries, delivery{"j", 4}) },
			func(h *history) { h.done = append(h.done, h.done[0]) },
		},
		lostLock: {func(h *history) { h.deliveries = append(h.deliveries, delivery{"j", 1}) }},
		repeated: {
			func(h *history) { h.values[1] = "a" },
			func(h *history) { h.incarnations[1] = 4 },
			func(h *history) { h.sent["z"] = 1 },
		},
		miscounted: {
			func(h *history) { h.counted = 1 },
			func(h *history) { h.counted = 5 },
			func(h *history) { h.counts[1] = 1 },
		},
		misheard: {
			func(h *history) { h.heard = h.heard[1:] },
			func(h *history) { slices.Reverse(h.heard) },
			func(h *history) { h.heard = append(h.heard, heard{"y", 4}) },
			func(h *history) { h.resets = []span{{3, 4}} },
		},
	} {
		for i, spoil := range spoilers {
			h := sound()
			spoil(h)
			assert.Contains(t, h.check(), promise, "case %d", i)
		}
	}
}
