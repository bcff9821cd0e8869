package pubsub_test

import (
	"context"
	"encoding/xml"
	"fmt"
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

const ping = `<ping xmlns='urn:xmpp:ping'/>`

// subscribeMany has alice subscribe n accounts to a node.
func (r *rig) subscribeMany(node string, n int) {
	r.tb.Helper()
	for first := 0; first < n; first += 1000 {
		var entries strings.Builder
		for i := first; i < min(first+1000, n); i++ {
			fmt.Fprintf(&entries, `<subscription jid='%s' subscription='subscribed'/>`, subscriber(i))
		}
		r.set(alice, owner(`<subscriptions node='%s'>%s</subscriptions>`, node, entries.String()))
	}
	r.take()
}

func (r *rig) fill(node string, thousands int) {
	r.tb.Helper()
	for range thousands {
		r.set(alice, user(`<publish node='%s'>%s</publish>`, node, strings.Repeat(note("", ""), 1000)))
	}
}

func indexOf(sent []wire.Stanza, id string) int {
	return slices.IndexFunc(sent, func(st wire.Stanza) bool { return st.ID == id })
}

// stoppingStore fails every update after some more.
type stoppingStore struct {
	pubsub.Store
	left atomic.Int64
}

func (s *stoppingStore) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	if s.left.Add(-1) < 0 {
		return context.Canceled
	}
	return s.Store.Update(ctx, keys, fn)
}

// interrupt has a request take effect, and stops the service after that one commit.
func interrupt(t *testing.T, store pubsub.Store, request string, opts ...pubsub.Option) {
	stopping := &stoppingStore{Store: store}
	stopping.left.Store(1)
	r := newRig(t, stopping, opts...)
	r.set(alice, request)
	r.close()
}

func TestLargeOutputHoldsUpNobodyElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memory.New()
		r := newRig(t, store)
		r.set(alice, create("n", "send_last_published_item=never"))
		r.subscribeMany("n", 400)
		r.close()

		r = &rig{tb: t, to: service}
		var err error
		r.Service, err = pubsub.New(store, func(_ context.Context, stanzas []wire.Stanza) error {
			size := 0
			for _, st := range stanzas {
				size += st.Size()
			}
			time.Sleep(time.Duration(size) * time.Second / 20e6)
			r.mu.Lock()
			defer r.mu.Unlock()
			r.sent = append(r.sent, stanzas...)
			return nil
		})
		require.NoError(t, err)
		defer r.close()

		last := subscriber(99) // in the order of JIDs
		r.postIQ(alice, "set", "wide", publish("n", "large", strings.Repeat("x", 50_000)))
		time.Sleep(time.Millisecond)
		r.postIQ(alice, "set", "held", publish("n", "held", ""))
		for range 1030 {
			r.postIQ(alice, "get", "behind", ping)
		}
		r.postIQ(bob, "set", "subscribe", subscribe("n", bob))
		r.postIQ(last, "get", "fetch", fetch("n"))
		r.postIQ(carol, "get", "ping", ping)

		sent := r.take()
		for _, id := range []string{"subscribe", "fetch", "ping"} {
			assert.Less(t, indexOf(sent, id), 100, id)
		}
		assert.Greater(t, indexOf(sent, "held"), 400)
		var got []string
		for _, st := range sent {
			if st.To.String() == last {
				got = append(got, string(st.Kind)+" "+st.First().Child(wire.NSEvent, "items").Child(wire.NSEvent, "item").Attr("id"))
			}
		}
		assert.Equal(t, []string{"message large", "iq ", "message held"}, got, "a subscriber's result does not overtake its events")
	})
}

func TestLongReadRunsBesideOtherWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var runs atomic.Int64
		walk := func(tx *pubsub.Tx, _ pubsub.Request) (*wire.Element, error) {
			runs.Add(1)
			n := len(slices.Collect(tx.Items(pubsub.ItemQuery{NoPayload: true})))
			if n == tx.Len() {
				time.Sleep(time.Minute)
			}
			return wire.New(nsNaive, "walked", "n", strconv.Itoa(n)), nil
		}
		r := newRig(t, memory.New(), pubsub.Extension{Name: "walk", Handlers: []pubsub.Handler{{Payload: xml.Name{Space: nsNaive, Local: "walk"}, Handle: walk}}})
		r.set(alice, create("n", "max_items=max"))
		r.fill("n", 9)
		r.postIQ(bob, "get", "walk", naively("walk"))
		r.postIQ(bob, "get", "next", ping)
		time.Sleep(time.Second)
		r.postIQ(carol, "get", "other", fetchPage("n", "<max>1</max>"))

		sent := r.take()
		assert.Equal(t, []string{"other ok", "walk ok", "next ok"}, outcomes(sent))
		assert.Equal(t, "9000", sent[1].First().Attr("n"))
		assert.EqualValues(t, 2, runs.Load())
	})
}

func TestChangeOfAccessHoldsWhileItsTurnsGoOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, member := memory.New(), subscriber(999)
		r := newRig(t, store)
		r.set(alice, create("n", "notify_config=1"))
		r.subscribeMany("n", 1000)
		r.set(alice, affiliate("n", member, "member"))
		r.close()
		interrupt(t, store, configure("n", "access_model=whitelist"))

		r = newRig(t, store)
		r.view("n", func(tx *pubsub.Tx) { require.Greater(t, len(slices.Collect(tx.Subscriptions())), 500) })
		assert.Equal(t, "not-allowed closed-node", outcome(r.ask(subscriber(998), "get", fetch("n"))))
		r.set(alice, configure("n", "access_model=authorize", "notify_config=0"))
		r.set(alice, publish("n", "a", ""))
		told := slices.DeleteFunc(r.events(), func(line string) bool { return strings.HasSuffix(line, "subscription none") })
		assert.Equal(t, []string{member + " configuration", member + " publish a"}, told)
		assert.Equal(t, "not-authorized not-subscribed", outcome(r.ask(subscriber(998), "get", fetch("n"))))
	})
}

func TestLargePurgeAndDeletionHoldFromTheirCommit(t *testing.T) {
	rows := func(t *testing.T, store pubsub.Store) (n int, exists bool) {
		require.NoError(t, store.View(t.Context(), func(tx pubsub.StoreTx) error {
			node, _ := tx.Node(nodeKey("n"))
			items, err := node.Items(pubsub.ItemQuery{Limit: 1 << 20})
			_, exists, _ = node.State()
			n = len(items)
			return err
		}))
		return n, exists
	}
	for verb, after := range map[string]string{"purge": "ok", "delete": "item-not-found"} {
		synctest.Test(t, func(t *testing.T) {
			store := memory.New()
			r := newRig(t, store)
			r.set(alice, create("n", "max_items=max"))
			r.fill("n", 4)
			r.set(alice, publish("n", "last", ""))
			r.set(bob, subscribe("n", bob))
			r.close()
			interrupt(t, store, owner(`<%s node='n'/>`, verb))
			left, _ := rows(t, store)
			require.Positive(t, left)

			r = newRig(t, store)
			for _, request := range []string{fetch("n"), user(`<items node='n'><item id='last'/></items>`)} {
				reply := r.ask(bob, "get", request)
				assert.Equal(t, after, outcome(reply))
				assert.Empty(t, itemIDs(reply))
			}
			time.Sleep(time.Minute)
			left, exists := rows(t, store)
			assert.Zero(t, left, "the work is taken up again without a request")
			assert.Equal(t, verb == "purge", exists)
			list := r.get(bob, user(`<subscriptions/>`)).First().Child(wire.NSPubSub, "subscriptions")
			assert.Equal(t, exists, len(list.Children) == 1)
		})
	}
}

func TestNodeIsMadeAnewWhileItsPredecessorIsDeleted(t *testing.T) {
	store := memory.New()
	r := newRig(t, store)
	r.set(alice, create("n", "max_items=max"))
	r.fill("n", 4)
	r.subscribeMany("n", 10)
	r.close()
	interrupt(t, store, owner(`<delete node='n'/>`))

	r = newRig(t, store)
	r.set(bob, publish("n", "new", ""))
	assert.Empty(t, r.take())
	assert.Equal(t, []string{"new"}, r.ids("n"))
	assert.Equal(t, "forbidden", outcome(r.ask(alice, "set", configure("n", "title=Mine"))))
}

func TestRemovalsDoNotKeepOldPayloads(t *testing.T) {
	held := 0
	r := newRig(t, memory.New(), pubsub.Extension{Name: "weigh", Check: func(_ *pubsub.Tx, c *pubsub.Change) error {
		old := c.Replaced
		if c.Kind == pubsub.Retract {
			old = c.Items
		}
		size := 0
		for _, it := range old {
			size += len(it.Payload)
		}
		held = max(held, size)
		return nil
	}})
	for _, verb := range []string{"publish", "retract"} {
		var small strings.Builder
		for i := range 20 {
			r.set(alice, publish("n", strconv.Itoa(i), strings.Repeat("x", 250_000)))
			small.WriteString(note(strconv.Itoa(i), ""))
		}
		r.set(alice, user(`<%s node='n'>%s</%[1]s>`, verb, small.String()))
		assert.Positive(t, held, "hooks get the payloads of a small request")
		assert.LessOrEqual(t, held, 1<<20)
	}
}

func TestSubscriptionsCountAgainstWhoMadeThem(t *testing.T) {
	r := newRig(t, memory.New(), pubsub.WithLimits(pubsub.Limits{SubscriptionsPerEntity: 2}))
	r.set(alice, create("n"))
	r.set(carol, create("other"))
	impose := func(i int, state string) string {
		return outcome(r.ask(alice, "set", owner(`<subscriptions node='n'><subscription jid='%s%d' subscription='%s'/></subscriptions>`, bob, i, state)))
	}
	assert.Equal(t, []string{"ok", "ok", "not-acceptable"}, []string{impose(0, "subscribed"), impose(1, "subscribed"), impose(2, "subscribed")})
	r.set(bob, subscribe("other", bob))
	r.set(bob, subscribe("n", bob))
	assert.Equal(t, "policy-violation too-many-subscriptions", outcome(r.ask(bob, "set", subscribe("n", bob+"3"))))

	r.set(bob, user(`<unsubscribe node='n' jid='%s0'/>`, bob))
	assert.Equal(t, "ok", impose(2, "subscribed"))
	r.set(alice, owner(`<delete node='n'/>`))
	r.set(alice, subscribe("other", alice))
	r.set(alice, subscribe("other", alice+"2"))
}

func TestPurgeOfflineWalksALargeNodeInTurns(t *testing.T) {
	commits := 0
	r := newRig(t, memory.New(), pubsub.WithObserver(pubsub.Observer{Commit: func(int, time.Duration, error) { commits++ }}))
	r.set(alice, create("n", "max_items=max", "publish_model=open"))
	r.fill("n", 9)
	r.set(bob, publish("n", "bobs", ""))
	r.set(alice, configure("n", "purge_offline=1"))
	r.set(alice+"2", publish("n", "other", ""))
	commits = 0
	r.post(`<presence type='unavailable' from='%s' to='%s'/>`, alice, service)
	r.post(`<presence type='unavailable' from='%s' to='%s'/>`, bob, service)
	r.take()
	assert.Greater(t, commits, 10)
	assert.Equal(t, []string{"other"}, r.ids("n"))
	r.post(`<presence type='unavailable' from='%s2' to='%s'/>`, alice, service)
	r.take()
	assert.Empty(t, r.ids("n"))
}
