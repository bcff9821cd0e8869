package pubsub_test

import (
	"cmp"
	"context"
	"encoding/xml"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// These tests count work; they do not time it.

// meter is a real store that counts what is read from it.
type meter struct {
	pubsub.Store
	records, payloadBytes atomic.Int64
}

func (m *meter) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	return m.Store.View(ctx, func(tx pubsub.StoreTx) error { return fn(meteredTx{tx, m}) })
}

func (m *meter) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	return m.Store.Update(ctx, keys, func(tx pubsub.StoreTx) error { return fn(meteredTx{tx, m}) })
}

type meteredTx struct {
	pubsub.StoreTx
	*meter
}

func (tx meteredTx) Node(key pubsub.NodeKey) (pubsub.Node, error) {
	node, err := tx.StoreTx.Node(key)
	return meteredNode{node, tx.meter}, err
}

type meteredNode struct {
	pubsub.Node
	*meter
}

func (n meteredNode) Records(space string, q pubsub.RecordQuery) ([]pubsub.Record, error) {
	records, err := n.Node.Records(space, q)
	n.records.Add(int64(len(records)))
	return records, err
}

func (n meteredNode) Item(id string) (pubsub.Item, bool, error) {
	it, ok, err := n.Node.Item(id)
	n.payloadBytes.Add(int64(len(it.Payload)))
	return it, ok, err
}

func (n meteredNode) Items(q pubsub.ItemQuery) ([]pubsub.Item, error) {
	items, err := n.Node.Items(q)
	for _, it := range items {
		if !q.NoPayload {
			n.payloadBytes.Add(int64(len(it.Payload)))
		}
	}
	return items, err
}

func TestOneResourceDoesNotPayForItsSiblings(t *testing.T) {
	store := &meter{Store: memory.New()}
	r := newRig(t, store)
	for _, node := range []string{"a", "n", "z"} {
		r.set(alice, create(node, "publish_model=subscribers", "tempsub=1"))
		r.set(alice, publish(node, "last", ""))
		r.set(bob, subscribe(node, bob))
	}
	for i := range 2000 {
		r.postIQ(bob, "set", "s", subscribe("n", bob+strconv.Itoa(i)))
	}
	r.set(alice, configure("n", "access_model=authorize"))
	r.take()

	store.records.Store(0)
	r.get(bob, fetch("n"))
	r.post(`<presence from='%s' to='%s'/>`, bob, service)
	assert.Equal(t, []string{bob + " publish last", bob + " publish last", bob + " publish last"}, r.events())
	r.post(`<message type='error' from='%s7' to='%s'/>`, bob, service)
	r.post(`<presence type='unavailable' from='%s' to='%s'/>`, bob, service)
	r.take()
	assert.Less(t, store.records.Load(), int64(1000))
	for node, want := range map[string]int{"a": 0, "n": 1999, "z": 0} {
		r.view(node, func(tx *pubsub.Tx) { assert.Len(t, slices.Collect(tx.Subscriptions()), want, node) })
	}
}

func TestPresenceWithManySubscriptionsTakesTurns(t *testing.T) {
	for name, c := range map[string]struct{ nodes, size int }{"many nodes": {1000, 0}, "large items": {60, 250 << 10}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t, &slowStore{Store: memory.New()})
				for i := range c.nodes {
					node := strconv.Itoa(i)
					r.postIQ(alice, "set", "c", create(node, "tempsub=1"))
					r.postIQ(bob, "set", "s", subscribe(node, bob))
					r.postIQ(alice, "set", "p", publish(node, node, strings.Repeat("x", c.size)))
				}
				r.take()

				r.postIQ(alice, "set", "busy", create("busy"))
				time.Sleep(time.Millisecond)
				r.post(`<presence from='%s' to='%s'/>`, bob, service)
				r.postIQ(carol, "get", "carol", fetch("busy"))
				r.postIQ(bob, "get", "bob", fetch("busy"))
				sent := r.take()
				require.Len(t, sent, c.nodes+3)
				at := func(id string) int { return slices.IndexFunc(sent, func(st wire.Stanza) bool { return st.ID == id }) }
				assert.Less(t, at("carol"), c.nodes/2, "others are served meanwhile")
				assert.Equal(t, len(sent)-1, at("bob"), "the sender's own next request waits")

				r.post(`<presence type='unavailable' from='%s' to='%s'/>`, bob, service)
				list := r.get(bob, user(`<subscriptions/>`)).First().Child(wire.NSPubSub, "subscriptions")
				assert.Empty(t, list.Children)
			})
		})
	}
}

func TestReadsLoadFewPayloadsThatTheyDoNotSend(t *testing.T) {
	const items, size = 500, 10 << 10
	store := &meter{Store: memory.New()}
	r := newRig(t, store)
	var all string
	for i := range items {
		r.postIQ(alice, "set", "p", publish("n", strconv.Itoa(i), strings.Repeat("x", size)))
		all += fmt.Sprintf(`<item id='%d'/>`, i)
	}
	r.take()
	for name, c := range map[string]struct{ request, first string }{
		"a far index":      {fetchPage("n", `<index>490</index><max>1</max>`), "490"},
		"one id, repeated": {user(`<items node='n'>%s</items>`, strings.Repeat(`<item id='7'/>`, items)), "7"},
		"too many to fit":  {user(`<items node='n'>%s</items>`, all), "0"},
	} {
		store.payloadBytes.Store(0)
		assert.Equal(t, c.first, itemIDs(r.get(bob, c.request))[0], name)
		assert.Less(t, store.payloadBytes.Load(), int64(2*r.Limits().ResultSize), name)
	}
	assert.Empty(t, itemIDs(r.get(bob, fetchPage("n", `<index>500</index>`))))
}

func TestOldAudiencesAreNotKept(t *testing.T) {
	s, err := pubsub.New(memory.New(), func(context.Context, []wire.Stanza) error { return nil })
	require.NoError(t, err)
	r := &rig{Service: s, tb: t, to: service}
	defer r.close()
	heap := func() int64 {
		r.take()
		runtime.GC()
		var m runtime.MemStats
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	r.postIQ(alice, "set", "c", create("n", "send_last_published_item=never"))
	for i := range 1000 {
		r.postIQ(subscriber(i), "set", "s", subscribe("n", subscriber(i)))
	}
	before := heap()
	for range 300 {
		r.postIQ(bob, "set", "s", subscribe("n", bob))
		r.postIQ(alice, "set", "p", publish("n", "a", ""))
	}
	assert.Less(t, heap()-before, int64(3<<20))
}

// countedRosters gives every account one contact, bob.
type countedRosters struct{ asked atomic.Int64 }

func (c *countedRosters) Contacts(context.Context, wire.JID) ([]pubsub.Contact, error) {
	c.asked.Add(1)
	return []pubsub.Contact{{JID: wire.MustParseJID(bob).Bare()}}, nil
}

func TestARequestAsksForEachRosterOnce(t *testing.T) {
	const accounts = 100
	synctest.Test(t, func(t *testing.T) {
		var rosters countedRosters
		var runs atomic.Int64
		r := newRig(t, &slowStore{Store: memory.New()}, pubsub.WithRosters(&rosters), pubsub.WithPEP(nil), pubsub.Extension{
			Name: "count",
			Handlers: []pubsub.Handler{{
				Payload: xml.Name{Space: wire.NSDiscoItems, Local: "query"},
				Handle:  func(*pubsub.Tx, pubsub.Request) (*wire.Element, error) { runs.Add(1); return nil, pubsub.ErrPass },
			}},
		})
		for i := range accounts {
			r.post(`<iq from='%s' type='set' id='p'>%s</iq>`, subscriber(i), publish("new", "a", ""))
			r.postIQ(subscriber(i), "set", "c", create(strconv.Itoa(i), "access_model=presence"))
		}
		r.take()
		assert.EqualValues(t, accounts, rosters.asked.Swap(0), "first publishes that wait together")

		assert.Len(t, r.get(bob, disco(wire.NSDiscoItems, "")).First().Children, accounts)
		assert.EqualValues(t, accounts, rosters.asked.Load(), "a directory with many owners")
		assert.EqualValues(t, 2, runs.Load())
	})
}

func TestAnEventIsBuiltOnceForAllWhoSeeTheSame(t *testing.T) {
	var built atomic.Int64
	r := newRig(t, memory.New(), pubsub.Extension{
		Name: "hide",
		Visible: func(_ *pubsub.Tx, viewer wire.JID, it pubsub.Item) bool {
			return !strings.HasSuffix(viewer.Local(), it.ID)
		},
		Decorate: func(_ *pubsub.Tx, out *pubsub.Output) {
			if out.Kind == pubsub.Notification {
				built.Add(1)
			}
		},
	})
	r.set(alice, create("n"))
	var want []string
	for i := range 30 {
		r.set(subscriber(i), subscribe("n", subscriber(i)))
		want = append(want, subscriber(i)+" publish "+cmp.Or(map[int]string{1: "2", 2: "1"}[i%10], "1 2"))
	}
	r.set(alice, user(`<publish node='n'>%s%s</publish>`, note("1", ""), note("2", "")))
	assert.ElementsMatch(t, want, r.events())
	assert.EqualValues(t, 3, built.Load())
}

func TestRepeatedBouncesDoNotFillTheQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var gone atomic.Int64
		r := newRig(t, &slowStore{Store: memory.New()}, pubsub.Extension{Name: "count", Gone: func(tx *pubsub.Tx, _ wire.JID) error {
			if tx.Key().Node == "" {
				tx.OnCommit(func() { gone.Add(1) })
			}
			return nil
		}})
		r.set(alice, create("temporary", "tempsub=1"))
		r.set(bob, subscribe("temporary", bob))
		r.set(alice, create("lasting"))
		r.set(bob, subscribe("lasting", bob))
		bounce := func(condition string) {
			r.post(`<message type='error' from='%s' to='%s'><error type='cancel'><%s xmlns='urn:ietf:params:xml:ns:xmpp-stanzas'/></error></message>`,
				bob, service, condition)
		}

		r.postIQ(alice, "set", "busy", create("busy"))
		synctest.Wait()
		start := time.Now()
		for range 2000 {
			bounce("remote-server-not-found")
		}
		assert.Zero(t, time.Since(start), "Handle did not block")
		r.postIQ(bob, "set", "s", subscribe("temporary", bob))
		bounce("remote-server-not-found")
		bounce("gone")
		r.take()
		assert.EqualValues(t, 3, gone.Load(), "only a bounce that repeats the sender's last stanza is dropped")
		assert.Empty(t, r.get(bob, user(`<subscriptions/>`)).First().Child(wire.NSPubSub, "subscriptions").Children)
	})
}

func TestShrinkingALargeNodeTakesTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, &slowStore{Store: memory.New()})
		r.set(alice, create("n", "max_items=max"))
		for range 25 {
			r.set(alice, user(`<publish node='n'>%s</publish>`, strings.Repeat(note("", ""), 1000)))
		}
		r.set(alice, publish("n", "newest", ""))
		r.postIQ(alice, "set", "c", configure("n", "max_items=1"))
		time.Sleep(1500 * time.Millisecond)
		r.view("n", func(tx *pubsub.Tx) { assert.Equal(t, 15_001, tx.Len()) })
		time.Sleep(time.Minute)
		assert.Equal(t, []string{"newest"}, r.ids("n"))
	})
}
