//go:build unix

package reliability

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/daemon"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
)

var soak = flag.Duration("soak", time.Second, "how long TestSoak runs; from 5m up it judges memory too")

// visits are what clients do between coming and going. Each goes on until ctx ends.
var visits = []func(ctx context.Context, c *client.Client) error{
	func(ctx context.Context, c *client.Client) error {
		done := func(context.Context, *queue.Job) error { return nil }
		return (&queue.Worker{Node: c.Node(serviceJID, "jobs"), Handle: done, Concurrency: 4, Logger: quiet}).Run(ctx)
	},
	func(ctx context.Context, c *client.Client) error {
		return seq.NewMirror(c.Node(serviceJID, "feed")).Run(ctx)
	},
	func(ctx context.Context, c *client.Client) error {
		return seq.NewDiscoMirror(c.Node(serviceJID, "")).Run(ctx)
	},
	func(ctx context.Context, c *client.Client) (err error) {
		for _, err = range (&gap.Subscriber{Client: c, Service: serviceJID, Topics: []string{"feed"}}).Events(ctx) {
			if err != nil {
				break
			}
		}
		return err
	},
	func(ctx context.Context, c *client.Client) error {
		// Not ctx, since a node that is left behind is no leak.
		lasting, node := context.WithoutCancel(ctx), c.Node(serviceJID, c.Self().Local())
		_, err := cap.Update(lasting, node, "n", func(*wire.Element) (*wire.Element, error) { return note("mine"), nil })
		_, subscribing := node.Subscribe(lasting)
		err = errors.Join(err, subscribing, node.Delete(lasting))
		<-ctx.Done()
		return err
	},
}

// visit has a new account come, stay a moment, and leave with or without a goodbye.
func visit(t *testing.T, board *switchboard, n int64) {
	c, hangUp := board.connect(fmt.Sprint("visitor", n), "soak")
	defer hangUp()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond+rand.N(500*time.Millisecond))
	defer cancel()
	kind := int(n) % len(visits)
	if kind < len(visits)-1 && rand.IntN(2) == 0 {
		defer time.AfterFunc(rand.N(300*time.Millisecond), hangUp).Stop()
	}
	if err := visits[kind](ctx, c); !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, client.ErrClosed) {
		assert.NoError(t, err, "visit of kind %d", kind)
	}
}

func liveHeap() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // the first only moves what pools hold
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc) / (1 << 20)
}

// resident includes SQLite's memory, which is not on Go's heap. It is zero without /proc.
func resident() float64 {
	var size, pages int
	statm, _ := os.ReadFile("/proc/self/statm")
	_, _ = fmt.Sscan(string(statm), &size, &pages)
	return float64(pages*os.Getpagesize()) / (1 << 20)
}

// The daemon runs in this process, so that the bots' leaks show as well as its own.
func TestSoak(t *testing.T) {
	before := goleak.IgnoreCurrent()
	t.Cleanup(func() { goleak.VerifyNone(t, before) })
	board, url, ctx := startSwitchboard(t), "sqlite:"+sqlitePath(t), t.Context()
	db := openStore(t, url)
	background(t, func(ctx context.Context) {
		assert.NoError(t, daemon.Run(ctx, daemon.Config{
			Server: board.addr, Domain: serviceJID, Secret: "any", Store: url, Extensions: allExtensions(t),
			Limits: pubsub.Limits{Tombstones: 100}, DrainTimeout: patience, Logger: alarmLog(t),
		}))
	})
	owner := board.login(t, "owner")
	feed, jobs := owner.Node(serviceJID, "feed"), owner.Node(serviceJID, "jobs")
	require.Eventually(t, func() bool {
		return feed.Create(ctx, wire.IntField("pubsub#max_items", 50), wire.IntField(gap.FieldJournal, 100)) == nil
	}, patience, tick)
	require.NoError(t, queue.Manager{Node: jobs}.Create(ctx, queue.Policy{}))

	var visitors, publishes atomic.Int64
	stop := background(t, func(running context.Context) {
		var crowd sync.WaitGroup
		defer crowd.Wait()
		for range 10 {
			crowd.Go(func() {
				for running.Err() == nil {
					visit(t, board, visitors.Add(1))
				}
			})
		}
		for ; running.Err() == nil; time.Sleep(20 * time.Millisecond) {
			for _, node := range []*client.Node{feed, jobs} {
				_, err := node.Publish(ctx, noteItem(fmt.Sprint(publishes.Add(1))))
				assert.NoError(t, err)
			}
		}
	})
	var heaps []float64
	for range 10 {
		time.Sleep(*soak / 10)
		heaps = append(heaps, liveHeap())
		t.Logf("%6d visitors, %6d publishes: live heap %.1f MiB, resident %.0f MiB, %d goroutines",
			visitors.Load(), publishes.Load(), heaps[len(heaps)-1], resident(), runtime.NumGoroutine())
	}
	stop()
	if *soak >= 5*time.Minute {
		assert.Less(t, slices.Min(heaps[8:]), slices.Max(heaps[3:5])+0.5, "the heap grows")
	}

	assert.EventuallyWithT(t, func(c *assert.CollectT) {
		for key, node := range dump(t, db) {
			for space, records := range node.Records {
				// Tombstones, notices and a job's past holders name visitors, and have bounds of their own.
				if space != "gone" && space != "x.gap.notice" && (key.Node != "jobs" || len(node.Items) == 0) {
					assert.NotContains(c, fmt.Sprintf("%q", records), "visitor", "left in %q of node %q", space, key.Node)
				}
			}
		}
	}, 5*time.Second, 10*tick)
}
