package pubsub_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// unevenStore runs four updates at once, and returns from each late by its own
// amount, so that they end in another order than they commit.
type unevenStore struct{ pubsub.Store }

func (unevenStore) Info() pubsub.StoreInfo { return pubsub.StoreInfo{Parallel: 4} }

func (s unevenStore) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	defer time.Sleep(time.Duration(1+len(keys)*7%5) * time.Millisecond)
	return s.Store.Update(ctx, keys, fn)
}

func TestGuaranteesHoldUnderMixedLoadOnTwoInstances(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := unevenStore{memory.New()}
		storm(t, store, store)
	})
}

const stormNodes, stormSenders, stormSteps = 6, 12, 200

// storm has many senders create, delete, subscribe, publish, fail and go offline at
// once, through an instance on each store.
func storm(t *testing.T, stores ...pubsub.Store) {
	t.Helper()
	stamp := pubsub.Extension{Name: "stamp", Decorate: func(tx *pubsub.Tx, out *pubsub.Output) {
		if out.Kind == pubsub.Notification {
			out.Element.Add(wire.New("urn:example:stamp", "stamp", "revision", strconv.FormatUint(tx.Revision(), 10)))
		}
	}}
	var rigs []*rig
	for _, store := range stores {
		rigs = append(rigs, newRig(t, store, saboteur(), stamp))
	}
	var senders sync.WaitGroup
	for i := range stormSenders {
		senders.Go(func() { stormSender(rigs[i%len(rigs)], subscriber(i), rand.New(rand.NewPCG(1, uint64(i)))) })
	}
	senders.Wait()

	answered := map[wire.JID]int{}
	for _, r := range rigs {
		latest := map[string]string{}
		for _, st := range r.take() {
			if e, ok := client.DecodeEvent(st); ok {
				revision := st.Child("urn:example:stamp", "stamp").Attr("revision")
				require.GreaterOrEqual(t, revision, latest[e.Node], "a node's events are in order")
				latest[e.Node] = revision
				continue
			}
			require.Equal(t, strconv.Itoa(answered[st.To]), st.ID, "each request is answered once, in order")
			require.NotEqual(t, "internal-server-error", outcome(st))
			answered[st.To]++
		}
	}
	var inNodes, inIndex []string
	for n := range stormNodes {
		rigs[0].view(strconv.Itoa(n), func(tx *pubsub.Tx) {
			for sub := range tx.Subscriptions() {
				inNodes = append(inNodes, fmt.Sprint(n, " ", sub.JID))
			}
		})
	}
	for i := range stormSenders {
		assert.Equal(t, stormSteps, answered[wire.MustParseJID(subscriber(i))])
		for sub := range rigs[0].get(subscriber(i), user(`<subscriptions/>`)).First().Child(wire.NSPubSub, "subscriptions").Elements() {
			inIndex = append(inIndex, sub.Attr("node")+" "+sub.Attr("jid"))
		}
	}
	assert.NotEmpty(t, inNodes)
	assert.ElementsMatch(t, inNodes, inIndex)
}

func stormSender(r *rig, jid string, random *rand.Rand) {
	for step := range stormSteps {
		node, id := strconv.Itoa(random.IntN(stormNodes)), strconv.Itoa(step)
		requests := []string{
			create(node, "publish_model=open", "max_items=3", "notify_retract=1"),
			configure(node, "publish_model=open", "tempsub="+strconv.Itoa(random.IntN(2))),
			owner(`<delete node='%s'/>`, node),
			subscribe(node, jid),
			subscribe(node, jid),
			publish(node, id, ""),
			publish(node, id, ""),
			publish(node, "refuse", ""),
		}
		r.postIQ(jid, "set", id, requests[random.IntN(len(requests))])
		switch random.IntN(12) {
		case 0:
			r.post(`<presence from='%s' to='%s'/>`, jid, service)
		case 1:
			r.post(`<presence type='unavailable' from='%s' to='%s'/>`, jid, service)
		}
		time.Sleep(time.Duration(random.IntN(20)) * time.Millisecond)
	}
}
