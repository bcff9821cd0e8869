package queue_test

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

var modelJobs = flag.Int("jobs", 0, "run the model test once on each store, with this many jobs")

// TestModel runs unreliable workers over an unreliable network against a service that
// restarts. A referee reads all that the service sends, before any of it is lost.
func TestModel(t *testing.T) {
	type run struct {
		store string
		seed  uint64
		jobs  int
	}
	runs := []run{{"memory", 1, 800}, {"memory", 2, 800}, {"memory", 3, 800}, {"sqlite", 4, 150}}
	if *modelJobs > 0 {
		runs = []run{{"memory", 1, *modelJobs}, {"sqlite", 2, *modelJobs}}
	}
	for _, r := range runs {
		t.Run(fmt.Sprintf("%s/seed=%d", r.store, r.seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := &model{
					t: t, store: teststore.Open(t, r.store), dice: rand.New(rand.NewPCG(r.seed, 0)),
					referee: referee{t: t, jobs: map[string]*history{}, credit: map[wire.JID]int{}, held: map[wire.JID]map[string]bool{}},
					tally:   map[string]int{},
				}
				m.run(r.jobs)
			})
		})
	}
}

const (
	modelAttempts = 4
	modelTimeout  = 3 * time.Second
	modelTick     = 100 * time.Millisecond
)

var (
	modelService = wire.MustParseJID("pubsub.example.org")
	modelOwner   = wire.MustParseJID("owner@example.org/desk")
)

// history is what the referee knows of a job.
type history struct {
	holder            wire.JID
	attempts, deletes int
	notBefore         time.Time
}

// referee holds the service to the queue's guarantees.
type referee struct {
	t      *testing.T
	jobs   map[string]*history
	credit map[wire.JID]int
	held   map[wire.JID]map[string]bool
}

func (r *referee) notice(to wire.JID, n queue.Notice) {
	job := r.jobs[n.Item.ID]
	require.Zero(r.t, job.deletes, "job %s lives on after its delete", n.Item.ID)
	if n.Kind != queue.Delivered {
		require.Equal(r.t, job.holder, to, "job %s was not this worker's to end", n.Item.ID)
		require.Equal(r.t, job.attempts, n.Attempt)
		delete(r.held[to], n.Item.ID)
		if job.holder = (wire.JID{}); n.Kind == queue.Deleted {
			job.deletes++
		}
		return
	}
	require.Zero(r.t, job.holder, "job %s has two holders", n.Item.ID)
	require.Less(r.t, len(r.held[to]), r.credit[to], "%s is over its credit", to)
	require.False(r.t, time.Now().Before(job.notBefore), "job %s came early", n.Item.ID)
	job.holder, r.held[to][n.Item.ID] = to, true
	job.attempts++
	require.Equal(r.t, job.attempts, n.Attempt)
	require.LessOrEqual(r.t, job.attempts, modelAttempts)
}

func (r *referee) gone(worker wire.JID) {
	for id := range r.held[worker] {
		r.jobs[id].holder = wire.JID{}
	}
	clear(r.held[worker])
	r.credit[worker] = 0
}

// modelWorker keeps no memory of its jobs: it decides each one's fate on delivery.
type modelWorker struct {
	from, jid wire.JID // it sends from one and subscribes the other
	plain     bool     // it speaks only the XEP
}

type model struct {
	referee
	t       *testing.T
	store   pubsub.Store
	service *pubsub.Service
	dice    *rand.Rand
	workers []modelWorker
	tally   map[string]int

	tick      int
	scheduled map[int][]wire.Stanza // workers' requests, by the tick at which they arrive
	confirmed map[string]int        // successful retracts, by job

	mu   sync.Mutex
	sent []wire.Stanza
}

func (m *model) run(jobs int) {
	m.scheduled, m.confirmed = map[int][]wire.Stanza{}, map[string]int{}
	m.start()
	defer func() { m.stop() }()
	policy := queue.Policy{LockTimeout: modelTimeout, MaxAttempts: modelAttempts, RetryDelay: time.Duration(m.dice.IntN(2)) * time.Second}
	m.must(modelOwner, wire.New(wire.NSPubSub, "create", "node", "jobs"),
		formIn("configure", append(policy.Fields(), wire.TextField("pubsub#max_items", "max"))...))
	for i := range 8 {
		w := modelWorker{from: wire.MustParseJID(fmt.Sprintf("w%d@example.org/r%d", min(i, 5), i)), plain: i < 2}
		if w.jid = w.from; w.plain {
			w.jid = w.from.Bare()
		}
		m.workers, m.held[w.jid] = append(m.workers, w), map[string]bool{}
		m.join(w)
	}
	for ; len(m.jobs) < jobs || m.tick%10 != 0 || m.unfinished() > 0; m.tick++ {
		require.Less(m.t, m.tick, 3*jobs+1000, "the queue is stuck")
		for range min(m.dice.IntN(5), jobs-len(m.jobs)) {
			m.publish()
		}
		for _, request := range m.scheduled[m.tick] {
			require.NoError(m.t, m.service.Handle(m.t.Context(), request))
		}
		delete(m.scheduled, m.tick)
		m.observe()
		m.mishap()
		time.Sleep(modelTick)
		m.observe()
		if m.tick%25 == 0 {
			m.unfinished()
		}
	}
	m.stop()
	m.verdict()
}

func (m *model) start() {
	var err error
	m.service, err = pubsub.New(m.store, func(_ context.Context, stanzas []wire.Stanza) error {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.sent = append(m.sent, stanzas...)
		return nil
	}, queue.Extension())
	require.NoError(m.t, err)
}

func (m *model) stop() { require.NoError(m.t, m.service.Close(m.t.Context())) }

func formIn(name string, fields ...wire.Field) *wire.Element {
	return wire.New(wire.NSPubSub, name).Add((&wire.Form{Type: wire.FormSubmit, Fields: fields}).Element())
}

func iq(from wire.JID, id string, payload *wire.Element) wire.Stanza {
	return wire.Stanza{Kind: wire.IQ, Type: wire.TypeSet, ID: id, From: from, To: modelService, Payload: []wire.Content{payload}}
}

// must makes a request that is not lost, and returns its result.
func (m *model) must(from wire.JID, children ...wire.Content) wire.Stanza {
	require.NoError(m.t, m.service.Handle(m.t.Context(), iq(from, "must", wire.New(wire.NSPubSub, "pubsub").Add(children...))))
	return m.observe()
}

func (m *model) join(w modelWorker) {
	m.credit[w.jid] = 1 + m.dice.IntN(12)
	m.must(w.from, wire.New(wire.NSPubSub, "subscribe", "node", "jobs", "jid", w.jid.String()),
		formIn("options", wire.IntField(queue.FieldRequests, int64(m.credit[w.jid]))))
}

func (m *model) publish() {
	id, job := strconv.Itoa(len(m.jobs)), new(history)
	m.jobs[id] = job
	item := wire.New(wire.NSPubSub, "item", "id", id).Add(task(id).Payload)
	request := wire.New(wire.NSPubSub, "pubsub").Add(wire.New(wire.NSPubSub, "publish", "node", "jobs").Add(item))
	if m.dice.IntN(10) == 0 {
		job.notBefore = time.Now().Add(time.Duration(m.dice.IntN(50)) * modelTick)
		request.Add(formIn("publish-options", queue.NotBefore(job.notBefore)))
	}
	require.NoError(m.t, m.service.Handle(m.t.Context(), iq(modelOwner, "must", request)))
}

func (m *model) mishap() {
	switch w, n := m.workers[m.dice.IntN(len(m.workers))], m.dice.IntN(100); {
	case n < 4 && m.credit[w.jid] > 0:
		m.tally["crashes"]++
		m.gone(w.jid)
		require.NoError(m.t, m.service.Handle(m.t.Context(), wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable, From: w.from, To: modelService}))
		m.observe()
	case n < 6 && m.credit[w.jid] > 0:
		m.credit[w.jid] = 0
		m.must(w.from, wire.New(wire.NSPubSub, "unsubscribe", "node", "jobs", "jid", w.jid.String()))
	case n < 40:
		m.join(w)
	case n < 42 || m.tick == 30:
		m.tally["restarts"]++
		m.stop()
		time.Sleep(time.Duration(m.dice.IntN(40)) * modelTick)
		m.start()
		m.observe()
	}
}

// observe shows the referee what the service has sent, and lets the workers react. It
// returns the last result of a request that had to succeed.
func (m *model) observe() (result wire.Stanza) {
	synctest.Wait()
	m.mu.Lock()
	sent := m.sent
	m.sent = nil
	m.mu.Unlock()
	for _, st := range sent {
		switch {
		case st.ID == "must":
			require.Nil(m.t, st.Err())
			result = st
		case st.Type == wire.TypeError:
			refusal := st.Err().Condition
			require.Contains(m.t, []wire.Condition{wire.UnexpectedRequest, wire.ItemNotFound}, refusal)
			m.tally[string(refusal)]++
		case st.Kind == wire.IQ && st.ID != "other":
			m.confirmed[st.ID]++
		}
		notices, err := queue.DecodeNotices(st)
		require.NoError(m.t, err)
		for _, n := range notices {
			if m.notice(st.To, n); n.Kind == queue.Delivered && !m.lost() {
				m.react(m.workers[slices.IndexFunc(m.workers, func(w modelWorker) bool { return w.jid == st.To })], n)
			}
		}
	}
	return result
}

func (m *model) lost() bool {
	if m.dice.IntN(25) > 0 {
		return false
	}
	m.tally["lost stanzas"]++
	return true
}

// react schedules what a worker does about a delivery. It still does so after a crash,
// as a process does that has only lost its connection.
func (m *model) react(w modelWorker, n queue.Notice) {
	after := func(ticks int, verb queue.Verb) {
		r := queue.Request{Verb: verb, Node: "jobs", IDs: []string{n.Item.ID}, Attempt: n.Attempt}
		id, kind := "other", wire.TypeSet
		if verb == queue.Retract {
			id = n.Item.ID
		}
		if w.plain {
			r.Attempt, kind = 0, wire.TypeGet
		}
		request := iq(w.from, id, r.Element())
		request.Type = kind
		for range 1 + m.dice.IntN(20)/19 { // now and then twice
			if at := m.tick + 1 + ticks + m.dice.IntN(3); !m.lost() {
				m.scheduled[at] = append(m.scheduled[at], request)
			}
		}
	}
	lock := int(modelTimeout / modelTick)
	switch fate := m.dice.IntN(100); {
	case fate < 12 || n.Item.ID[len(n.Item.ID)-1] == '0' && len(n.Item.ID)%2 == 0: // some jobs always fail
		m.tally["unlocks"]++
		after(0, queue.Unlock)
	case fate < 18:
		m.tally["stalls"]++
		after(lock+m.dice.IntN(lock)-3, queue.Retract)
	case fate < 22 && !w.plain:
		m.tally["extensions"]++
		after(lock/2, queue.Extend)
		after(lock+2, queue.Retract)
	default:
		after(m.dice.IntN(3), queue.Retract)
	}
}

// unfinished checks the service's counts against the referee's, and returns how many
// jobs are neither deleted nor parked.
func (m *model) unfinished() int {
	stats := m.must(modelOwner, wire.New(wire.NSPubSubX, "stats", "node", "jobs")).First().Child(wire.NSPubSubX, "stats")
	count := func(name string) int {
		n, err := strconv.Atoi(stats.Attr(name))
		require.NoError(m.t, err)
		return n
	}
	locked, workers := 0, 0
	for jid, held := range m.held {
		locked, workers = locked+len(held), workers+min(m.credit[jid], 1)
		if count("waiting") > 0 {
			require.GreaterOrEqual(m.t, len(held), m.credit[jid], "jobs wait although %s has room", jid)
		}
	}
	require.Equal(m.t, locked, count("locked"))
	require.Equal(m.t, workers, count("workers"))
	unfinished := count("waiting") + count("delayed") + locked
	require.Equal(m.t, len(m.jobs)-len(m.confirmed), unfinished+count("parked"))
	return unfinished
}

func (m *model) verdict() {
	h := pubsubtest.New(m.t, m.store, queue.Extension())
	parked := map[string]bool{}
	for job, err := range (queue.Manager{Node: h.Client(modelOwner.String()).Node(modelService, "jobs")}).Parked(m.t.Context()) {
		require.NoError(m.t, err)
		require.Equal(m.t, modelAttempts, job.Attempts)
		parked[job.ID] = true
	}
	for id, job := range m.jobs {
		want := 1
		if parked[id] {
			want = 0
		}
		require.Equal(m.t, want, job.deletes, "retract events for job %s", id)
		require.Equal(m.t, want, m.confirmed[id], "successful retracts of job %s", id)
	}
	m.tally["deleted"], m.tally["parked"] = len(m.confirmed), len(parked)
	m.t.Logf("%d jobs: %v", len(m.jobs), m.tally)
	require.Subset(m.t, slices.Collect(maps.Keys(m.tally)), []string{"crashes", "restarts", "stalls", "unlocks", "lost stanzas", "unexpected-request"})
	require.NotEmpty(m.t, parked)
}
