package memory_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/internal/test/workload"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
	"github.com/pubsubx/pubsubx/store/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestContract(t *testing.T) {
	storetest.Run(t, storetest.Factory{
		New: func(*testing.T) pubsub.Store { return memory.New() },
	})
}

func TestWaitingLetsVirtualTimePass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, start := memory.New(), time.Now()
		go func() {
			assert.NoError(t, s.Update(t.Context(), nil, func(pubsub.StoreTx) error {
				time.Sleep(time.Hour)
				return nil
			}))
		}()
		synctest.Wait()

		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		require.ErrorIs(t, s.View(ctx, func(pubsub.StoreTx) error { return nil }), context.DeadlineExceeded)
		require.NoError(t, s.View(t.Context(), func(tx pubsub.StoreTx) error {
			assert.Equal(t, time.Hour, tx.Now().Sub(start))
			return nil
		}))
	})
}

func heap() int {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

// inStanza returns s as a slice of a larger string, as a parser would.
func inStanza(s string) string { return (s + strings.Repeat(" ", 2000))[:len(s)] }

func TestOverhead(t *testing.T) {
	const count = 20_000
	// perCall returns the bytes that each call of write leaves on the heap.
	perCall := func(name func(i int) string, write func(n pubsub.Node, i int) error) int {
		s, before := memory.New(), heap()
		for i := range count {
			key := pubsub.NodeKey{Service: wire.MustParseJID(inStanza("pubsub.example.org")), Node: inStanza(name(i))}
			require.NoError(t, workload.Update(t.Context(), s, key, func(n pubsub.Node) error { return write(n, i) }))
		}
		defer runtime.KeepAlive(s)
		return (heap() - before) / count
	}
	id := func(i int) string { return fmt.Sprintf("%016d", i) }
	one := func(int) string { return "node" }
	putItem := func(n pubsub.Node, i int) error {
		return n.PutItem(pubsub.Item{
			ID: inStanza(id(i)), Revision: uint64(i + 1), Label: inStanza("label"),
			Publisher: wire.MustParseJID(inStanza("author@example.org")),
		})
	}
	putRecord := func(n pubsub.Node, i int) error {
		return n.PutRecord(inStanza("space"), pubsub.Record{Key: inStanza(id(i)), Value: inStanza("value")})
	}

	assert.Less(t, perCall(one, putItem), 200, "an item")
	assert.Less(t, perCall(one, putRecord), 100, "a record")
	assert.Less(t, perCall(id, func(pubsub.Node, int) error { return nil }), 200, "an empty node")
	assert.Less(t, perCall(id, putItem), 400, "a node with an item")
	assert.Less(t, perCall(id, putRecord), 300, "a node with a record")
}

func TestPurgeAndDropGiveTheMemoryBack(t *testing.T) {
	const count = 20_000
	s, key, empty := memory.New(), workload.Key("node"), heap()
	defer runtime.KeepAlive(s)
	after := func(write func(pubsub.Node) error) int {
		require.NoError(t, workload.Update(t.Context(), s, key, write))
		return heap() - empty
	}
	fill := func(n pubsub.Node) (err error) {
		for i := range count {
			id := fmt.Sprintf("%016d", i)
			err = errors.Join(err, n.PutItem(pubsub.Item{ID: id, Revision: uint64(i + 1)}), n.PutRecord("space", pubsub.Record{Key: id}))
		}
		return err
	}

	full := after(fill)
	assert.Less(t, after(pubsub.Node.ClearItems), full/2, "the records are left")
	assert.Less(t, after(pubsub.Node.Drop), full/20)
}

func BenchmarkStore(b *testing.B) {
	workload.Benchmark(b, func(*testing.B) pubsub.Store { return memory.New() })
}
