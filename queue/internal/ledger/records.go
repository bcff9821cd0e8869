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
// microseconds, or zero. A JID is its length and its bytes.
// Later versions may add fields at the end; a missing one is zero.
const (
	spaceHead    = "queue"        // keyHead → head
	spaceWorkers = "queue.worker" // JID → worker
	spaceJobs    = "queue.job"    // item id → job
	spaceIndex   = "queue.index"  // one of the keys below → item id, or for indexWatch a JID

	keyHead = "head"
)

// Keys in spaceIndex begin with one of these. Times and revisions take eight bytes,
// big-endian.
const (
	indexWaiting = "w" // revision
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
}

// worker is a JID that has credit or holds a lock.
type worker struct {
	jid wire.JID // the key

	credit, held int
	prev, next   wire.JID // its neighbours in the ring of workers with room, or zero
	resource     wire.JID // the full JID that subscribed a bare one, if known
	// watch is when to look for its locks that have timed out: none does so earlier. One
	// timer for a worker spares a write for each job. It is zero if it holds none.
	watch time.Time
}

func (w *worker) code(c *codec) {
	c.int(&w.credit)
	c.int(&w.held)
	c.jid(&w.prev)
	c.jid(&w.next)
	c.jid(&w.resource)
	c.time(&w.watch)
}

func (j *Job) code(c *codec) {
	state, holders := int(j.State), len(j.Holders)
	c.word(&j.Revision)
	c.int(&state)
	c.time(&j.Until)
	c.int(&j.Attempt)
	c.int(&j.Failures)
	c.int(&holders)
	if c.reading {
		if state < 0 || state > int(Parked) || holders < 0 || holders > len(c.in) {
			c.damaged = true
			return
		}
		j.State, j.Holders = State(state), make([]wire.JID, holders)
	}
	for i := range j.Holders {
		c.jid(&j.Holders[i])
	}
}

// indexKey returns the job's key in spaceIndex.
func (j *Job) indexKey() string {
	revision, until := ordered(j.Revision), ordered(uint64(j.Until.UnixMicro()))
	switch j.State {
	case Waiting:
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
