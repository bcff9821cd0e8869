//go:build unix

package reliability

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
)

// loadUsers are the accounts that a load needs.
var loadUsers = []string{"owner", "worker0", "worker1", "worker2", "mirror", "subscriber"}

// load is mixed work by the real bot types, which notes all that it is told.
type load struct {
	log, counter, feed, jobs, phoenix *client.Node

	mirror      *seq.Mirror[client.Item]
	stopWriters []func()

	mu      sync.Mutex
	history *history
	at      uint64         // the subscriber's source number
	results map[string]int // by kind of work
	epoch   context.Context
	cut     context.CancelFunc
}

func startLoad(t testing.TB, s server) *load {
	owner, ctx := s.login(t, "owner"), t.Context()
	node := func(name string) *client.Node { return owner.Node(serviceJID, name) }
	l := &load{
		log: node("log"), counter: node("counter"), feed: node("feed"), jobs: node("jobs"), phoenix: node("phoenix"),
		history: newHistory(), results: map[string]int{"lock": 0},
	}
	l.epoch, l.cut = context.WithCancel(ctx)
	require.NoError(t, l.log.Create(ctx, wire.TextField("pubsub#max_items", "max")))
	require.NoError(t, l.feed.Create(ctx, wire.IntField(gap.FieldJournal, 1_000_000)))
	require.NoError(t, queue.Manager{Node: l.jobs}.Create(ctx, queue.Policy{LockTimeout: time.Second}))

	l.mirror = seq.NewMirror(s.login(t, "mirror").Node(serviceJID, "log"))
	l.mirror.Interval = time.Second
	runBot(t, l.mirror.Run)
	runBot(t, l.subscriber(s.login(t, "subscriber")))
	for i := range 3 {
		jobs := s.login(t, fmt.Sprint("worker", i)).Node(serviceJID, "jobs")
		runBot(t, (&queue.Worker{Node: jobs, Handle: l.handle, Concurrency: 32, Logger: quiet}).Run)
	}
	l.await(t, "the subscriber's first image", func() bool { return l.at > 0 })

	l.write(t, "log", 3, l.publishAndDelete)
	l.write(t, "counter", 2, l.count)
	l.write(t, "feed", 2, l.send)
	l.write(t, "jobs", 1, l.enqueue)
	l.write(t, "phoenix", 1, l.reincarnate)
	return l
}

func (l *load) note(fn func(*history)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	fn(l.history)
}

// noteIf notes a result, if there was one.
func (l *load) noteIf(err error, fn func(*history)) error {
	if err == nil {
		l.note(fn)
	}
	return err
}

func (l *load) holds(condition func() bool) func() bool {
	return func() (ok bool) {
		l.note(func(*history) { ok = condition() })
		return ok
	}
}

func (l *load) await(t testing.TB, what string, condition func() bool) {
	t.Helper()
	require.Eventually(t, l.holds(condition), patience, tick, "waiting for %s", what)
}

// runBot runs a bot, which must ride out whatever happens.
func runBot(t testing.TB, run func(context.Context) error) {
	background(t, func(ctx context.Context) {
		if err := run(ctx); ctx.Err() == nil {
			t.Errorf("a bot gave up: %v", err)
		}
	})
}

// write has n writers repeat a step, each time with a new id.
func (l *load) write(t testing.TB, kind string, n int, step func(ctx context.Context, id string) error) {
	l.note(func(*history) { l.results[kind] = 0 })
	for writer := range n {
		l.stopWriters = append(l.stopWriters, background(t, func(running context.Context) {
			for i := 0; running.Err() == nil; i++ {
				var epoch context.Context
				l.note(func(*history) { epoch = l.epoch })
				ctx, cancel := context.WithTimeout(epoch, 5*time.Second)
				err := l.noteIf(step(ctx, fmt.Sprint(writer, "-", i)), func(*history) { l.results[kind]++ })
				if err != nil && ctx.Err() == nil && !errors.Is(err, context.DeadlineExceeded) && !isOutage(err) {
					t.Errorf("%s: an error that is not an outage's: %v", kind, err)
				}
				cancel()
				time.Sleep(rand.N(20 * time.Millisecond))
			}
		}))
	}
}

// isOutage knows the service's error and the servers' for a component that is away.
func isOutage(err error) bool {
	refusal, ok := errors.AsType[*wire.Error](err)
	return ok && (refusal.Type == wire.Wait || refusal.Condition == wire.ServiceUnavailable)
}

// giveUp ends the wait for replies that a dead instance owes.
func (l *load) giveUp(t testing.TB) {
	l.note(func(*history) {
		l.cut()
		l.epoch, l.cut = context.WithCancel(t.Context())
	})
}

// progress waits until each kind of work has had n more results.
func (l *load) progress(t testing.TB, n int) {
	t.Helper()
	var before map[string]int
	l.note(func(*history) { before = maps.Clone(l.results) })
	for kind, count := range before {
		l.await(t, "results of the kind "+kind, func() bool { return l.results[kind] >= count+n })
	}
}

func (l *load) publishAndDelete(ctx context.Context, id string) error {
	_, err := l.log.Publish(ctx, noteItem(id))
	if err := l.noteIf(err, func(h *history) { h.note(h.published, id) }); err != nil || rand.IntN(3) > 0 {
		return err
	}
	l.note(func(h *history) { h.doomed[id] = true })
	return l.noteIf(l.log.Retract(ctx, id), func(h *history) { h.note(h.deleted, id) })
}

func number(e *wire.Element) int {
	n, _ := strconv.Atoi(e.Text()) // zero before the first write
	return n
}

func (l *load) count(ctx context.Context, _ string) error {
	item, err := cap.Update(ctx, l.counter, "n", func(current *wire.Element) (*wire.Element, error) {
		return note(strconv.Itoa(number(current) + 1)), nil
	})
	if err != nil {
		l.note(func(h *history) { h.unsure++ })
	}
	return l.noteIf(err, func(h *history) {
		if h.values = append(h.values, string(item.Value)); h.doubtful {
			h.unsure++
		} else {
			h.counts = append(h.counts, number(item.Payload))
		}
	})
}

func (l *load) send(ctx context.Context, id string) error {
	numbers, err := gap.Send(ctx, l.feed, update(id))
	return l.noteIf(err, func(h *history) { h.sent[id] = numbers[0] })
}

func (l *load) enqueue(ctx context.Context, id string) error {
	_, err := l.jobs.Publish(ctx, noteItem(id))
	return l.noteIf(err, func(h *history) { h.note(h.queued, id) })
}

func (l *load) reincarnate(ctx context.Context, id string) error {
	numbers, err := gap.Send(ctx, l.phoenix, update(id))
	if err := l.noteIf(err, func(h *history) { h.incarnations = append(h.incarnations, numbers[0]) }); err != nil {
		return err
	}
	if err := l.phoenix.Delete(ctx); !errors.Is(err, wire.ItemNotFound) { // a delete that was given up on may land late
		return err
	}
	return nil
}

// handle holds each lock for a moment, so that a kill finds some, and fails now and then.
func (l *load) handle(_ context.Context, job *queue.Job) error {
	d := delivery{job.ID, job.Attempt}
	l.note(func(h *history) {
		h.noteJob(&h.deliveries, d)
		l.results["lock"]++
	})
	job.OnCommit(func() { l.note(func(h *history) { h.noteJob(&h.done, d) }) })
	time.Sleep(rand.N(30 * time.Millisecond))
	if rand.IntN(8) == 0 {
		return errors.New("the job fails on purpose")
	}
	return nil
}

func (l *load) subscriber(c *client.Client) func(context.Context) error {
	s := &gap.Subscriber{Client: c, Service: serviceJID, Topics: []string{"feed"}, Retry: 100 * time.Millisecond}
	return func(ctx context.Context) error {
		for e, err := range s.Events(ctx) {
			if err != nil {
				return err
			}
			l.note(func(h *history) {
				switch e.Kind {
				case gap.Published:
					h.heard = append(h.heard, heard{e.Fields[0].Payload.Text(), e.SourceSeq})
				case gap.Reset, gap.Dropped:
					h.resets = append(h.resets, span{l.at, e.SourceSeq})
				}
				l.at = max(l.at, e.SourceSeq)
			})
		}
		return nil
	}
}

// finish stops the writers, waits for the bots to catch up by themselves, and checks
// the history.
func (l *load) finish(t testing.TB) (found faults) {
	for _, stop := range l.stopWriters {
		stop()
	}
	ctx := t.Context()
	require.NoError(t, l.send(ctx, "last"))
	l.await(t, "the subscriber to catch up", func() bool { return l.at >= l.history.sent["last"] })
	require.EventuallyWithT(t, func(t *assert.CollectT) {
		stats, err := queue.Manager{Node: l.jobs}.Stats(ctx)
		require.NoError(t, err)
		assert.Equal(t, queue.Stats{Workers: 3}, stats)
	}, patience, 10*tick, "the queue does not drain")
	counter, err := cap.Get(ctx, l.counter, "n")
	require.NoError(t, err)
	stored := contents(t, l.log)
	l.note(func(h *history) {
		h.counted, h.stored = number(counter.Payload), stored
		found = h.check()
		t.Logf("acknowledged: %s", h)
	})
	return found
}

// verify finishes the load, and fails the test if a promise was broken.
func (l *load) verify(t testing.TB) {
	assert.Empty(t, l.finish(t))
	awaitMirror(t, l.mirror, l.log)
}
