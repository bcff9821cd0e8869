package seq_test

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store/memory"
)

// countingStore counts each read of a node's items or records, and each row returned.
type countingStore struct {
	pubsub.Store
	reads atomic.Int64
}

func (s *countingStore) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	return s.Store.View(ctx, func(tx pubsub.StoreTx) error { return fn(countingTx{tx, &s.reads}) })
}

func (s *countingStore) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	return s.Store.Update(ctx, keys, func(tx pubsub.StoreTx) error { return fn(countingTx{tx, &s.reads}) })
}

type countingTx struct {
	pubsub.StoreTx
	reads *atomic.Int64
}

func (tx countingTx) Node(key pubsub.NodeKey) (pubsub.Node, error) {
	node, err := tx.StoreTx.Node(key)
	tx.reads.Add(1)
	return countingNode{node, tx.reads}, err
}

type countingNode struct {
	pubsub.Node
	reads *atomic.Int64
}

func (n countingNode) Item(id string) (pubsub.Item, bool, error) {
	n.reads.Add(1)
	return n.Node.Item(id)
}

func (n countingNode) Items(q pubsub.ItemQuery) ([]pubsub.Item, error) {
	items, err := n.Node.Items(q)
	n.reads.Add(1 + int64(len(items)))
	return items, err
}

func (n countingNode) Record(space, key string) (string, bool, error) {
	n.reads.Add(1)
	return n.Node.Record(space, key)
}

func (n countingNode) Records(space string, q pubsub.RecordQuery) ([]pubsub.Record, error) {
	records, err := n.Node.Records(space, q)
	n.reads.Add(1 + int64(len(records)))
	return records, err
}

// filled returns a node of so many items with 100 characters of text.
func filled(tb testing.TB, h *pubsubtest.Harness, size int) *client.Node {
	node := h.Client(alice).Node(h.Address, "log")
	require.NoError(tb, node.Create(tb.Context(), setting("max_items", "max")))
	payload := note("", strings.Repeat(".", 100)).Payload.Raw()
	for first := 0; first < size; first += 1000 {
		require.NoError(tb, h.Service().Update(tb.Context(), pubsub.NodeKey{Service: h.Address, Node: "log"}, func(tx *pubsub.Tx) error {
			c := pubsub.Change{Kind: pubsub.Publish, Actor: jid(alice)}
			for i := first; i < min(first+1000, size); i++ {
				c.Items = append(c.Items, pubsub.Item{ID: strconv.Itoa(i), Payload: payload})
			}
			return tx.Change(&c)
		}))
	}
	return node
}

// changeTen rewrites four items, adds three and retracts three.
func changeTen(tb testing.TB, node *client.Node, size int) {
	text := strings.Repeat("!", 100)
	publish(tb, node, append(notes(100, 104, text), notes(size, size+3, text)...)...)
	require.NoError(tb, node.Retract(tb.Context(), "200", "201", "202"))
}

func TestCatchingUpCostsWhatChanged(t *testing.T) {
	reads := map[int]int64{}
	for _, size := range []int{1000, 100_000} {
		store := &countingStore{Store: memory.New()}
		h := pubsubtest.New(t, store, seq.Extension())
		node := filled(t, h, size)
		c, traffic := metered(t, h.Link(bob), bob)
		m := seq.NewMirror(c.Node(h.Address, "log"))
		require.NoError(t, m.Sync(t.Context()))
		require.Equal(t, size, m.Len())
		full := traffic.bytes.Swap(0)

		changeTen(t, node, size)
		changes := 0
		m.OnChange = func(seq.Change[client.Item]) { changes++ }
		store.reads.Store(0)
		require.NoError(t, m.Sync(t.Context()))
		delta := traffic.bytes.Load()
		reads[size] = store.reads.Load()
		require.Equal(t, 10, changes)

		t.Logf("%d items: %d bytes in full; %d bytes (%.4f%%) and %d store reads and rows to catch up", size, full, delta, 100*float64(delta)/float64(full), reads[size])
		if size == 100_000 {
			assert.Less(t, 1000*delta, full)
		}
	}
	assert.Equal(t, reads[1000], reads[100_000])
}

func TestPublishingReadsNoMoreOfTheStore(t *testing.T) {
	reads := func(opts ...pubsub.Option) int64 {
		store := &countingStore{Store: memory.New()}
		h := pubsubtest.New(t, store, opts...)
		node := h.Client(alice).Node(h.Address, "log")
		require.NoError(t, node.Create(t.Context(), setting("max_items", "2")))
		_, err := node.Subscribe(t.Context())
		require.NoError(t, err)
		store.reads.Store(0)
		for _, it := range notes(0, 5, "") {
			publish(t, node, it)
		}
		return store.reads.Load()
	}
	assert.Equal(t, reads(), reads(seq.Extension()))
}

// BenchmarkCatchUp times a request for ten changes, with its decoding.
func BenchmarkCatchUp(b *testing.B) {
	for _, store := range []string{"memory", "sqlite"} {
		for _, size := range []int{1000, 100_000} {
			b.Run(fmt.Sprint(store, "/", size), func(b *testing.B) {
				h := pubsubtest.New(b, teststore.Open(b, store), seq.Extension())
				node := filled(b, h, size)
				m := seq.NewMirror(node)
				require.NoError(b, m.Sync(b.Context()))
				changeTen(b, node, size)
				from := seq.Position{Num: m.Num()}.Element()
				for b.Loop() {
					reply, err := node.Do(b.Context(), wire.TypeGet, wire.New(wire.NSPubSub, "items", "node", "log"), from)
					require.NoError(b, err)
					a, err := seq.DecodeItemsResult(reply.First())
					require.NoError(b, err)
					require.Len(b, a.Changes, 10)
				}
			})
		}
	}
}
