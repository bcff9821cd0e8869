package ledger

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// A queue's record spaces. A job that was never delivered or delayed has no record:
// it is an item above the head's cursor.
//
// A value is a run of fields, in the order of its type's code method. A count is a
// varint. A revision takes eight bytes, big-endian, and so does a time: its Unix
// microseconds, or zero. A JID or a list is its length and its bytes.
// Later versions may add fields at the end; a missing one is zero. Those that the first
// version lacked are written only if one of them is set.
const (
	spaceHead    = "queue"        // keyHead → head
	spaceWorkers = "queue.worker" // JID → worker
	spaceJobs    = "queue.job"    // item id → job
	spaceIndex   = "queue.index"  // one of the keys below → item id, or for indexWatch a JID
	spaceChores  = "queue.chore"  // kind, JID or nothing → chore

	keyHead = "head"
)

// Keys in spaceIndex begin with one of these. Times and revisions take eight bytes,
// big-endian.
const (
	indexWaiting = "w" // revision
	indexList    = "l" // list, revision: the waiting that are set aside
	indexFront   = "f" // revision: the oldest of each list
	indexParked  = "p" // revision
	indexDelayed = "d" // Until, revision
	indexHeld    = "h" // holder, NUL, Until, revision: the locked
	indexWatch   = "t" // a worker's watch, its JID
)

var errDamaged = errors.New("queue: the node's records are damaged")

// head sums up a queue.
type head struct {
	// The node's revision and subscriptions when the records were last brought in
	// line with them.
	revision, subscriptions uint64

	cursor  uint64          // every item up to this revision has a record
	jobs    [Parked + 1]int // records, by state
	workers int             // those with credit
	turn    wire.JID        // the next worker with room, or zero
	alarm   time.Time       // no timer is earlier; zero if there is none

	aside    int       // waiting jobs that are set aside
	looking  wire.JID  // the first worker in turn that has yet to look at them, or zero
	reviewAt time.Time // when to look for changes of access that nothing announces, or zero

	chores, blocking int // all that are stored, and those that keep it busy
}

func (h *head) code(c *codec) {
	c.word(&h.revision)
	c.word(&h.subscriptions)
	c.word(&h.cursor)
	for state := range h.jobs {
		c.int(&h.jobs[state])
	}
	c.int(&h.workers)
	c.jid(&h.turn)
	c.time(&h.alarm)
	if c.reading || h.aside != 0 || !h.reviewAt.IsZero() || h.chores != 0 {
		c.int(&h.aside)
		c.jid(&h.looking)
		c.time(&h.reviewAt)
	}
	if c.reading || h.chores != 0 {
		c.int(&h.chores)
		c.int(&h.blocking)
	}
}

// worker is a JID that has credit, holds a lock, or was subscribed by a known resource.
type worker struct {
	jid wire.JID // the key

	credit, held int
	prev, next   wire.JID // its neighbours in the ring of workers with room, or zero
	resource     wire.JID // the full JID that subscribed a bare one, if known
	// watch is when to look for its locks that have timed out: none does so earlier. One
	// timer for a worker spares a write for each job. It is zero if it holds none.
	watch time.Time

	passed     uint64 // it may have no job of the lists whose fronts are up to this revision
	unapproved bool   // its subscription has ended, and no approval outlasts that
	leaving    bool   // the jobs that it held when it went are being released, so it gets no others
}

func (w *worker) code(c *codec) {
	c.int(&w.credit)
	c.int(&w.held)
	c.jid(&w.prev)
	c.jid(&w.next)
	c.jid(&w.resource)
	c.time(&w.watch)
	if c.reading || w.passed != 0 || w.unapproved || w.leaving {
		c.word(&w.passed)
		c.bool(&w.unapproved)
	}
	if c.reading || w.leaving {
		c.bool(&w.leaving)
	}
}

// codeStart codes the fields before the holders, and returns their number.
func (j *Job) codeStart(c *codec) int {
	state, holders := int(j.State), len(j.Holders)
	c.word(&j.Revision)
	c.int(&state)
	c.time(&j.Until)
	c.int(&j.Attempt)
	c.int(&j.Failures)
	c.int(&holders)
	if c.reading && (state < 0 || state > int(Parked) || holders < 0 || holders > len(c.in)) {
		c.damaged = true
		return 0
	}
	j.State = State(state)
	return holders
}

func (j *Job) code(c *codec) {
	if holders := j.codeStart(c); c.reading {
		j.Holders = make([]wire.JID, holders)
	}
	for i := range j.Holders {
		c.jid(&j.Holders[i])
	}
	c.damaged = c.damaged || j.Revision == 0 || (j.State == Locked && j.holder().IsZero())
	if c.reading || j.list != "" {
		c.text(&j.list)
		c.damaged = c.damaged || (j.list != "" && (len(j.list) != listSize || j.State != Waiting))
	}
}

// indexKey returns the job's key in spaceIndex.
func (j *Job) indexKey() string {
	revision, until := ordered(j.Revision), ordered(uint64(j.Until.UnixMicro()))
	switch j.State {
	case Waiting:
		if j.list != "" {
			return indexList + j.list + revision
		}
		return indexWaiting + revision
	case Parked:
		return indexParked + revision
	case Delayed:
		return indexDelayed + until + revision
	}
	return heldKey(j.holder()) + until + revision
}

// indexKey returns the key of the worker's watch in spaceIndex.
func (w *worker) indexKey() string {
	return indexWatch + ordered(uint64(w.watch.UnixMicro())) + w.jid.String()
}

func heldKey(holder wire.JID) string { return indexHeld + holder.String() + "\x00" }

func ordered(n uint64) string {
	var key [8]byte
	binary.BigEndian.PutUint64(key[:], n)
	return string(key[:])
}
