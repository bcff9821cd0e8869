package gap_test

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// shared is a store that tells every instance of every update, through hint.
type shared struct {
	pubsub.Store
	hint func(pubsub.NodeKey) pubsub.NodeKey

	mu       sync.Mutex
	watchers []func(pubsub.NodeKey)
}

func (s *shared) Watch(ctx context.Context, changed func(pubsub.NodeKey)) {
	s.mu.Lock()
	s.watchers = append(s.watchers, changed)
	s.mu.Unlock()
	<-ctx.Done()
}

func (s *shared) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	err := s.Store.Update(ctx, keys, fn)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, changed := range s.watchers {
		for _, key := range keys {
			changed(s.hint(key))
		}
	}
	return err
}

func exactHint(key pubsub.NodeKey) pubsub.NodeKey { return key }

// twoInstances are given one Extension value.
func twoInstances(t *testing.T, hint func(pubsub.NodeKey) pubsub.NodeKey) (a, b *rig) {
	store, extension := &shared{Store: memory.New(), hint: hint}, gap.Extension()
	a, b = newRig(t, store), newRig(t, store)
	a.Restart(extension)
	b.Restart(extension)
	synctest.Wait()
	return a, b
}

func TestALinkSeesPublishesThroughAnotherInstance(t *testing.T) {
	for name, c := range map[string]struct {
		hint func(pubsub.NodeKey) pubsub.NodeKey
		wait time.Duration
	}{
		"exact hints": {exactHint, 0},
		"vague hints": {func(pubsub.NodeKey) pubsub.NodeKey { return pubsub.NodeKey{} }, 0},
		"no hints":    {func(pubsub.NodeKey) pubsub.NodeKey { return pubsub.NodeKey{Node: "elsewhere"} }, gap.DefaultHeartbeat},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, b := twoInstances(t, c.hint)
				b.count(0, 0)
				rd := a.read(a.Client(bob))
				b.count(1, 3)
				assert.Equal(t, counted(1, 3), rd.after(c.wait)[1:])
			})
		})
	}
}

func TestRequestsThatReachAnotherInstance(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := twoInstances(t, exactHint)
		a.send(gap.Publish{Topic: "rates"})
		start := a.send(update("n=0"))
		atA, atB := a.raw(bob), b.raw(bob)
		require.NoError(t, atA.subscribe(topic))
		a.count(1, 1)
		require.Len(t, atA.lines(), 2)

		require.ErrorIs(t, atB.repair(1, 1), wire.ItemNotFound)
		require.NoError(t, atB.resume(start))
		require.NoError(t, atB.subscribe("rates"))
		assert.Equal(t, "0 update n=1", atB.lines()[0])
		a.count(2, 2)
		assert.Equal(t, []string{"2 update n=2"}, atB.lines())
		assert.Empty(t, atA.lines(), "the link has moved")

		require.NoError(t, atA.ask(gap.Query{Unsubscribe: []gap.Subscription{{Topics: []string{topic}}}}))
		synctest.Wait()
		a.send(update("n=3"), gap.Publish{Topic: "rates", Type: gap.TypeDrop})
		assert.Equal(t, []string{"3 drop"}, atB.lines())
	})
}

// balancer is a server that gives each stanza to one of two instances at random.
type balancer struct {
	links    [2]*pubsubtest.Link
	arrivals chan wire.Stanza

	mu   sync.Mutex
	dice *rand.Rand
}

func (b *balancer) Send(ctx context.Context, st wire.Stanza) error {
	b.mu.Lock()
	link := b.links[b.dice.IntN(2)]
	b.mu.Unlock()
	return link.Send(ctx, st)
}

func (b *balancer) Receive(ctx context.Context) (wire.Stanza, error) {
	select {
	case st := <-b.arrivals:
		return st, nil
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}

func TestASubscriberWhoseStanzasReachAnyInstance(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := twoInstances(t, exactHint)
		conn := &balancer{links: [2]*pubsubtest.Link{a.Link(bob), b.Link(bob)}, arrivals: make(chan wire.Stanza), dice: rand.New(rand.NewPCG(1, 1))}
		for i, link := range conn.links {
			link.SetFaults(pubsubtest.Faults{Seed: uint64(i), Drop: 0.2, Duplicate: 0.2, Reorder: 0.2})
			background(t, func(ctx context.Context) {
				for st, err := link.Receive(ctx); err == nil; st, err = link.Receive(ctx) {
					select {
					case conn.arrivals <- st:
					case <-ctx.Done():
					}
				}
			})
		}
		c := client.New(conn, wire.MustParseJID(bob))
		t.Cleanup(c.Close)
		a.count(0, 0)
		rd := a.read(c)
		require.Contains(t, rd.after(time.Minute), "START image n=0")
		for i := 1; i <= 400; i++ {
			if i == 300 {
				a.Stop()
			}
			if i < 300 && i%2 == 0 {
				a.count(i, i)
			} else {
				b.count(i, i)
			}
			time.Sleep(time.Second)
		}
		got := slices.DeleteFunc(rd.after(10*time.Minute), func(line string) bool { return line == "OVERDUE" || line == "RESTORED" })
		assert.Equal(t, counted(1, 400), got)
	})
}
