package queue

import (
	"encoding/binary"
	"errors"
	"strings"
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

// job is the lock of one revision of an item.
type job struct {
	id string // the key

	revision uint64
	Lock
}

func (j *job) code(c *codec) {
	state, holders := int(j.State), len(j.Holders)
	c.word(&j.revision)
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
func (j *job) indexKey() string {
	revision, until := ordered(j.revision), ordered(uint64(j.Until.UnixMicro()))
	switch j.State {
	case Waiting:
		return indexWaiting + revision
	case Parked:
		return indexParked + revision
	case Delayed:
		return indexDelayed + until + revision
	}
	return heldKey(j.Holder()) + until + revision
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

// record is a stored value. One method both reads and writes it, so that the two agree.
type record interface{ code(*codec) }

func encode(r record) string {
	var c codec
	c.out.Grow(96)
	c.record(r)
	return c.out.String()
}

func decode(value string, r record, likely wire.JID) error {
	c := codec{in: value, reading: true, known: likely}
	if c.record(r); c.damaged {
		return errDamaged
	}
	return nil
}

// codec reads fields from in, into a record whose fields are zero, or appends them to out.
type codec struct {
	in               string
	out              strings.Builder
	reading, damaged bool
	known            wire.JID // one that is likely to be read, and needs no parsing
}

// record is r.code(c), but lets both stay on the stack.
func (c *codec) record(r record) {
	switch r := r.(type) {
	case *head:
		r.code(c)
	case *worker:
		r.code(c)
	default:
		r.(*job).code(c)
	}
}

// take consumes n bytes of input.
func (c *codec) take(n int) (field string) {
	if n < 0 || n > len(c.in) {
		c.in, c.damaged = "", true
		return ""
	}
	field, c.in = c.in[:n], c.in[n:]
	return field
}

func (c *codec) word(v *uint64) {
	if !c.reading {
		c.out.WriteString(ordered(*v))
	} else if c.in != "" {
		if field := c.take(8); field != "" {
			*v = binary.BigEndian.Uint64([]byte(field))
		}
	}
}

func (c *codec) int(v *int) {
	const more = 0x80 // most counts take one byte
	switch {
	case !c.reading && uint(*v) < more:
		c.out.WriteByte(byte(*v))
	case !c.reading:
		var room [binary.MaxVarintLen64]byte
		c.out.Write(binary.AppendUvarint(room[:0], uint64(*v)))
	case c.in == "":
	case c.in[0] < more:
		*v, c.in = int(c.in[0]), c.in[1:]
	default:
		value, n := binary.Uvarint([]byte(c.in))
		*v, c.in, c.damaged = int(value), c.in[max(n, 0):], c.damaged || n <= 0
	}
}

func (c *codec) time(t *time.Time) {
	var micros uint64
	if !t.IsZero() {
		micros = uint64(t.UnixMicro())
	}
	if c.word(&micros); c.reading && micros != 0 {
		*t = time.UnixMicro(int64(micros))
	}
}

func (c *codec) jid(j *wire.JID) {
	n := len(j.String())
	if c.int(&n); !c.reading {
		c.out.WriteString(j.String())
		return
	}
	switch text := c.take(n); text {
	case "":
	case c.known.String():
		*j = c.known
	default:
		var err error
		*j, err = wire.ParseJID(text)
		c.known, c.damaged = *j, c.damaged || err != nil
	}
}
