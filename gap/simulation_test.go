package gap_test

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

var (
	simPublishes = flag.Int("gap.publishes", 2500, "publishes in each simulation")
	simSeed      = flag.Uint64("gap.seed", 1, "seed of the simulations")
)

// TestSimulation sends a feed through two relays to an application. All three links
// lose, duplicate and reorder a fifth of the stanzas each way and have 8-bit numbers,
// and all three services restart.
func TestSimulation(t *testing.T) {
	t.Run("long journal", func(t *testing.T) {
		assert.Zero(t, simulate(t, 100_000, false), "no history was gone, so there must be no reset")
	})
	t.Run("short journal", func(t *testing.T) {
		assert.NotZero(t, simulate(t, 100, true), "the outages outlast the journal")
	})
}

// script is what is published, and the image after each publish, worked out without
// the package's help. Every publish but a drop has its index in the field n.
type script struct{ publishes, images []string }

func newScript(dice *rand.Rand, n int, drops bool) (s script) {
	state := map[string]string{}
	for i := range n {
		typ, fields := gap.TypeUpdate, []string{"n=" + strconv.Itoa(i)}
		switch roll := dice.IntN(1000); {
		case roll < 2 && drops && i > 0 && i < n-1 && len(state) > 0:
			typ, fields = gap.TypeDrop, nil
			clear(state)
		case roll < 60:
			typ = []gap.Type{gap.TypeImage, gap.TypeAdd}[roll%2]
			clear(state)
		case roll < 200:
			typ = gap.TypeCorrection
		}
		if fields != nil {
			fields = append(fields, fmt.Sprintf("%c=%d", 'a'+dice.IntN(5), dice.IntN(100)))
		}
		for _, f := range fields {
			state[f[:1]] = f
		}
		s.publishes = append(s.publishes, strings.TrimSpace(string(typ)+" "+strings.Join(fields, " ")))
		s.images = append(s.images, strings.Join(slices.Sorted(maps.Values(state)), " "))
	}
	return s
}

func (s script) publish(i int) gap.Publish {
	typ, fields, _ := strings.Cut(s.publishes[i], " ")
	return pub(gap.Type(typ), fields)
}

// judge holds the application's events to the script.
type judge struct {
	script
	at           atomic.Int64
	emptied      bool // by a reset, to the state after a drop that only the next event identifies
	seen, resets int
}

func (j *judge) see(e gap.Event) error {
	at := int(j.at.Load())
	n, err := strconv.Atoi(e.Checkpoint.Image.Get("n").Text())
	switch {
	case e.Kind == gap.Published && !j.emptied:
		at++
	case e.Kind == gap.Published && err == nil && n > at && j.publishes[n-1] == "drop":
		at = n
	case e.Kind == gap.Reset && e.Checkpoint.Image.Len() == 0 && slices.Contains(j.publishes[at:], "drop"):
		j.emptied = true
		j.resets++
		return nil
	case (e.Kind == gap.Reset || e.Kind == gap.Started) && err == nil && n >= at:
		at = n
	default:
		return fmt.Errorf("after publish %d: an event of kind %d: %s", at, e.Kind, describe(e.Publish))
	}
	j.emptied = false
	switch e.Kind {
	case gap.Published:
		if j.seen++; at == len(j.publishes) || describe(e.Publish) != j.publishes[at] {
			return fmt.Errorf("publish %d is not %q", at, describe(e.Publish))
		}
	case gap.Reset:
		j.resets++
	}
	if image := describeImage(&e.Checkpoint.Image); image != j.images[at] {
		return fmt.Errorf("at publish %d the image is %q, not %q", at, image, j.images[at])
	}
	j.at.Store(int64(at))
	return nil
}

func simulate(t *testing.T, journal int, drops bool) (resets int) {
	synctest.Test(t, func(t *testing.T) {
		dice := rand.New(rand.NewPCG(*simSeed, uint64(journal)))
		j := &judge{script: newScript(dice, *simPublishes, drops)}
		var tiers [3]*rig
		var readers [3]gap.Subscriber
		for i := range tiers {
			tiers[i] = newRig(t, nil, gap.WithLinkBits(8), gap.WithHeartbeat(500*time.Millisecond))
			link := tiers[i].Link(bob)
			link.SetFaults(pubsubtest.Faults{Seed: dice.Uint64(), Drop: 0.2, Duplicate: 0.2, Reorder: 0.2, Delay: 5 * time.Millisecond})
			readers[i] = gap.Subscriber{
				Client: link.Client(), Service: tiers[i].Address, Topics: []string{topic}, Await: true,
				ReorderWait: 25 * time.Millisecond, Retry: 100 * time.Millisecond, Logger: slog.New(slog.DiscardHandler),
			}
		}
		stopRelay := [3]func(){func() {}}
		startRelay := func(i int) {
			relay := gap.Relay{
				Upstream: readers[i-1], Service: tiers[i].Service(), Address: tiers[i].Address,
				Config: pubsub.Values{gap.FieldJournal: {strconv.Itoa(journal)}},
			}
			stopRelay[i] = background(t, func(ctx context.Context) { assert.ErrorIs(t, relay.Run(ctx), context.Canceled) })
		}
		origin := tiers[0]
		require.NoError(t, origin.owner.Create(t.Context(), wire.IntField(gap.FieldJournal, int64(journal))))
		origin.send(j.publish(0))
		startRelay(1)
		startRelay(2)
		started := make(chan struct{})
		start := sync.OnceFunc(func() { close(started) })
		stop := background(t, func(ctx context.Context) {
			defer start()
			for e, err := range readers[2].Events(ctx) {
				if err == nil && e.Topic != "" {
					err = j.see(e)
					start()
				}
				if ctx.Err() != nil || !assert.NoError(t, err) {
					return
				}
			}
		})
		<-started

		restarts, down := 0, 0
		for i, next := 1, 300; i < len(j.publishes) && !t.Failed(); {
			var burst []gap.Publish
			for n := 1 + dice.IntN(8); n > 0 && i < len(j.publishes); n, i = n-1, i+1 {
				burst = append(burst, j.publish(i))
			}
			origin.send(burst...)
			time.Sleep(time.Duration(dice.IntN(400)) * time.Millisecond)
			switch {
			case i < next && i < len(j.publishes):
			case down != 0:
				tiers[down].Restart()
				startRelay(down)
				down, next = 0, i+dice.IntN(600)
			case i < len(j.publishes):
				down = restarts % len(tiers)
				restarts++
				stopRelay[down]()
				tiers[down].Stop()
				if next = i + dice.IntN(300); down == 0 {
					time.Sleep(time.Duration(dice.IntN(3000)) * time.Millisecond)
					origin.Restart()
				}
			}
		}
		last := int64(len(j.publishes) - 1)
		for range 600 {
			if j.at.Load() != last && !t.Failed() {
				time.Sleep(time.Second)
			}
		}
		time.Sleep(10 * time.Second) // for anything that should not come
		stop()
		require.Equal(t, last, j.at.Load())
		t.Logf("%d publishes, %d restarts: the application saw %d publishes and %d resets", len(j.publishes), restarts, j.seen, j.resets)
		resets = j.resets
	})
	return resets
}
