package chaos

import (
	"context"
	"flag"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/proxy"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
)

var (
	length = flag.Duration("chaos", 3*time.Second, "how long the faults last")
	seed   = flag.Uint64("seed", 1, "chooses the faults")
)

const (
	ns = "urn:example:chaos"
	// pace is the pause between a writer's writes.
	pace = 10 * time.Millisecond
	// calm is how long the bots have to catch up once the faults have ended.
	calm = 2 * time.Minute
)

// tally is the outcomes of some writers' writes.
type tally struct {
	acked   []int
	unknown int // these failed for a reason that passes, and may have taken effect
}

// crew is the bots, and what they have done.
type crew struct {
	t             *testing.T
	ctx           context.Context // ends the runs
	runs, writers sync.WaitGroup
	enough        atomic.Bool // ends the writers

	mu                      sync.Mutex
	increments, jobs, ticks tally
	handled                 []int
	commits                 map[int]int // by job
	heard                   []int       // the ticks, as the subscriber got them
}

// write calls step with 1, 2, 3 and so on. Once told to stop, it ends with a success.
func (c *crew) write(outcomes *tally, step func(ctx context.Context, n string) error) {
	c.writers.Go(func() {
		for n := 1; c.ctx.Err() == nil; n++ {
			last := c.enough.Load()
			ctx, cancel := context.WithTimeout(c.ctx, 3*silence)
			err := step(ctx, strconv.Itoa(n))
			cancel()
			switch {
			case err == nil:
				if c.note(func() { outcomes.acked = append(outcomes.acked, n) }); last {
					return
				}
			case !assert.True(c.t, client.Temporary(err), err):
				return
			default:
				c.note(func() { outcomes.unknown++ })
			}
			time.Sleep(pace)
		}
	})
}

// run starts a bot that must last until it is told to stop.
func (c *crew) run(name string, run func(context.Context) error) {
	c.runs.Go(func() { assert.ErrorIs(c.t, run(c.ctx), context.Canceled, name) })
}

func (c *crew) note(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
}

func number(e *wire.Element) int {
	n, _ := strconv.Atoi(e.Attr("n")) // zero while there is no item
	return n
}

func (c *crew) count(node *client.Node) {
	c.write(&c.increments, func(ctx context.Context, _ string) error {
		_, err := cap.Update(ctx, node, "count", func(current *wire.Element) (*wire.Element, error) {
			return wire.New(ns, "count", "n", strconv.Itoa(number(current)+1)), nil
		})
		return err
	})
}

func (c *crew) produce(node *client.Node) {
	c.write(&c.jobs, func(ctx context.Context, n string) error {
		_, err := node.Publish(ctx, client.Item{Payload: wire.New(ns, "job", "n", n)})
		return err
	})
}

func (c *crew) work(node *client.Node) {
	worker := queue.Worker{Node: node, Concurrency: 4, Logger: discard, Handle: func(_ context.Context, job *queue.Job) error {
		c.note(func() { c.handled = append(c.handled, number(job.Payload)) })
		job.OnCommit(func() { c.note(func() { c.commits[number(job.Payload)]++ }) })
		return nil
	}}
	c.run("worker", worker.Run)
}

func (c *crew) tick(node *client.Node) {
	c.write(&c.ticks, func(ctx context.Context, n string) error {
		_, err := gap.Send(ctx, node, gap.Publish{Type: gap.TypeUpdate, Fields: gap.Fields(wire.New(ns, "tick", "n", n))})
		return err
	})
}

func (c *crew) listen(node *client.Node, started chan<- struct{}) {
	subscriber := gap.Subscriber{Client: node.Client(), Service: service, Topics: []string{node.Name()}, Logger: discard}
	c.run("subscriber", func(ctx context.Context) error {
		for event, err := range subscriber.Events(ctx) {
			switch {
			case err != nil:
				return err
			case event.Kind == gap.Started:
				close(started)
			case event.Kind == gap.Published:
				c.note(func() { c.heard = append(c.heard, number(event.Checkpoint.Image.Get("tick"))) })
			case event.Kind == gap.Reset, event.Kind == gap.Dropped:
				return fmt.Errorf("publishes were lost: %v", event.Kind)
			}
		}
		return nil
	})
}

func TestBotsComeThroughChaos(t *testing.T) {
	r := newRig(t)
	ctx, stop := context.WithTimeout(t.Context(), *length+2*calm)
	c := &crew{t: t, ctx: ctx, commits: map[int]int{}}
	defer c.runs.Wait()
	defer c.writers.Wait()
	defer stop()

	owner := r.dial(r.prosody.ClientAddr, "owner")
	jobs := queue.Manager{Node: owner.Node(service, "jobs")}
	require.NoError(t, jobs.Create(ctx, queue.Policy{LockTimeout: 3 * time.Second, MaxAttempts: 25}))
	_, err := gap.Send(ctx, owner.Node(service, "ticks"), gap.Publish{Type: gap.TypeUpdate, Fields: gap.Fields(wire.New(ns, "tick"))})
	require.NoError(t, err)

	started := make(chan struct{})
	c.listen(r.bot("subscriber").Node(service, "ticks"), started)
	<-started
	c.tick(r.bot("feed").Node(service, "ticks"))
	c.produce(r.bot("producer").Node(service, "jobs"))
	for i := range 2 {
		c.count(r.bot(fmt.Sprint("counter", i)).Node(service, "stats"))
		c.work(r.bot(fmt.Sprint("worker", i)).Node(service, "jobs"))
	}
	mirror := seq.NewMirror(r.bot("mirror").Node(service, "stats"))
	mirror.Logger, mirror.Interval = discard, 2*time.Second
	c.run("mirror", mirror.Run)
	doomed := seq.NewMirror(r.bot("doomed").Node(service, "stats"))
	doomed.Logger = discard
	reason := make(chan error, 1)
	go func() { reason <- doomed.Run(ctx) }()

	began := time.Now()
	r.storm(*length)
	calmed := time.Now()
	c.enough.Store(true)
	c.writers.Wait()
	for name, outcomes := range map[string]tally{"increments": c.increments, "jobs": c.jobs, "ticks": c.ticks} {
		t.Logf("%s: %d acknowledged, %d unknown", name, len(outcomes.acked), outcomes.unknown)
	}

	require.EventuallyWithT(t, func(t *assert.CollectT) {
		item, err := cap.Get(ctx, owner.Node(service, "stats"), "count")
		require.NoError(t, err)
		assert.GreaterOrEqual(t, number(item.Payload), len(c.increments.acked), "the counter")
		assert.LessOrEqual(t, number(item.Payload), len(c.increments.acked)+c.increments.unknown, "the counter")
		copied, _ := mirror.Get("count")
		assert.Equal(t, number(item.Payload), number(copied.Payload), "the mirror")
		stats, err := jobs.Stats(ctx)
		require.NoError(t, err)
		assert.Equal(t, queue.Stats{Workers: 2}, stats)
		c.note(func() {
			assert.Subset(t, c.handled, c.jobs.acked, "the jobs")
			assert.Subset(t, c.heard, c.ticks.acked, "the ticks")
		})
	}, calm, 100*time.Millisecond)
	t.Logf("the faults lasted %s, and catching up %s", calmed.Sub(began), time.Since(calmed))
	c.note(func() {
		for job, commits := range c.commits {
			assert.Equal(t, 1, commits, "job %d", job)
		}
		assert.IsIncreasing(t, c.heard)
	})

	r.prosody.SetPassword(t, "bot", "changed")
	r.proxies[len(r.proxies)-1].Strike(proxy.Cut)
	require.ErrorIs(t, <-reason, gosrc.ErrUnauthorized)
}
