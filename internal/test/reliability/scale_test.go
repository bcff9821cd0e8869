//go:build unix

package reliability

import (
	"context"
	"flag"
	"fmt"
	"runtime"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

var scale = flag.Int("scale", 0, "run TestScaling with this many nodes and subscribers, and ten times as many items")

// cost is what a step took. Processor time depends less on other programs than the clock's.
type cost struct {
	step      string
	cpu       time.Duration
	allocated float64 // MiB
}

func spent() cost {
	var usage syscall.Rusage
	var m runtime.MemStats
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only for another first argument
	runtime.ReadMemStats(&m)
	return cost{cpu: time.Duration(usage.Utime.Nano() + usage.Stime.Nano()), allocated: float64(m.TotalAlloc) / (1 << 20)}
}

// TestScaling does the same work at one size and at ten times that. Times are shown;
// only memory, which does not depend on the machine, is judged.
func TestScaling(t *testing.T) {
	if *scale == 0 {
		t.Skip("give -scale")
	}
	const allowed = 15 // times as much; quadratic growth would be 100
	for _, kind := range teststore.Kinds() {
		var costs [2][]cost
		var held [2]float64
		for i, n := range []int{*scale, 10 * *scale} {
			require.True(t, t.Run(fmt.Sprint(kind, n), func(t *testing.T) { costs[i], held[i] = grow(t, kind, n) }))
		}
		for i, small := range costs[0] {
			large := costs[1][i]
			t.Logf("%s, %s: processor %v to %v (x%.1f), allocated %.0f to %.0f MiB (x%.1f)", kind, small.step,
				small.cpu.Round(time.Millisecond), large.cpu.Round(time.Millisecond), float64(large.cpu)/float64(small.cpu),
				small.allocated, large.allocated, large.allocated/small.allocated)
			assert.Less(t, large.allocated, allowed*small.allocated, small.step)
		}
		t.Logf("%s: live heap %.1f to %.1f MiB (x%.1f)", kind, held[0], held[1], held[1]/held[0])
		assert.Less(t, held[1], allowed*held[0])
	}
}

func grow(t *testing.T, kind string, n int) (costs []cost, held float64) {
	var sent atomic.Int64
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour) // in place of the client's own time-out
	defer cancel()
	empty := liveHeap()
	count := pubsub.WithObserver(pubsub.Observer{Sent: func(stanzas int, _ error) { sent.Add(int64(stanzas)) }})
	h := pubsubtest.New(t, teststore.Open(t, kind), append(allExtensions(t), count)...)
	owner := h.Client("owner@example.org/scale")
	big := owner.Node(h.Address, "big")
	require.NoError(t, big.Create(ctx, wire.TextField("pubsub#max_items", "max"), wire.IntField(gap.FieldJournal, 1000)))

	step := func(name string, times int, do func(i int) error) {
		runtime.GC()
		before := spent()
		var group errgroup.Group
		group.SetLimit(64)
		for i := range times {
			group.Go(func() error { return do(i) })
		}
		require.NoError(t, group.Wait())
		require.NoError(t, h.Service().Flush(ctx))
		after := spent()
		costs = append(costs, cost{name, after.cpu - before.cpu, after.allocated - before.allocated})
	}
	publish := func(i int) error {
		_, err := big.Publish(ctx, noteItem(strconv.Itoa(i)))
		return err
	}

	step("create nodes", n, func(i int) error { return owner.Node(h.Address, strconv.Itoa(i)).Create(ctx) })
	nodes := seq.NewDiscoMirror(owner.Node(h.Address, ""))
	step("list nodes", 1, func(int) error { return nodes.Sync(ctx) })
	require.Equal(t, n+1, nodes.Len())

	step("publish items", 10*n, publish)
	items := seq.NewMirror(big)
	step("read items", 1, func(int) error { return items.Sync(ctx) })
	require.Equal(t, 10*n, items.Len())

	step("subscribe", n, func(i int) error {
		from := wire.MustParseJID(fmt.Sprintf("reader%d@example.org/scale", i))
		request := wire.New(wire.NSPubSub, "pubsub").Add(wire.New(wire.NSPubSub, "subscribe", "node", "big", "jid", from.String()))
		return h.Service().Handle(ctx, wire.Stanza{
			Kind: wire.IQ, Type: wire.TypeSet, ID: "s", From: from, To: h.Address, Payload: []wire.Content{request},
		})
	})
	sent.Store(0)
	step("notify", 20, publish)
	require.EqualValues(t, 20*(n+1), sent.Load())
	return costs, liveHeap() - empty
}
