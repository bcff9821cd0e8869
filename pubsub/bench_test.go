package pubsub_test

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// load feeds a service as fast as it accepts, and serialises what comes out.
type load struct {
	b       *testing.B
	service *pubsub.Service
	sent    atomic.Int64
}

func newLoad(b *testing.B, kind string) *load {
	l := &load{b: b}
	var buf []byte
	var err error
	l.service, err = pubsub.New(teststore.Open(b, kind), func(_ context.Context, stanzas []wire.Stanza) error {
		for _, st := range stanzas {
			if buf = st.Append(buf[:0]); st.Type == wire.TypeError {
				b.Errorf("refused: %s", buf)
			}
		}
		l.sent.Add(int64(len(stanzas)))
		return nil
	})
	require.NoError(b, err)
	b.Cleanup(func() { require.NoError(b, l.service.Close(context.Background())) })
	return l
}

func request(from, typ, payload string) wire.Stanza {
	return wire.Stanza{
		Kind: wire.IQ, Type: typ, ID: "1", From: wire.MustParseJID(from), To: wire.MustParseJID(service),
		Payload: []wire.Content{wire.MustParse(payload)},
	}
}

func (l *load) send(st wire.Stanza) {
	if err := l.service.Handle(l.b.Context(), st); err != nil {
		l.b.Fatal(err)
	}
}

// measure times b.N requests, the last one's output included.
func (l *load) measure(st wire.Stanza) {
	require.NoError(l.b, l.service.Flush(l.b.Context()))
	l.sent.Store(0)
	l.b.ReportAllocs()
	l.b.ResetTimer()
	for range l.b.N {
		l.send(st)
	}
	require.NoError(l.b, l.service.Flush(l.b.Context()))
	l.b.StopTimer()
}

func publishRequest(items int) wire.Stanza {
	return request(alice, "set", user(`<publish node='n'>%s</publish>`, strings.Repeat(note("", strings.Repeat("x", 260)), items)))
}

// fill makes a full node.
func (l *load) fill(items int) {
	l.send(request(alice, "set", create("n", "max_items="+strconv.Itoa(items))))
	batch := publishRequest(1000)
	for range items / 1000 {
		l.send(batch)
	}
}

func (l *load) subscribe(n int) {
	for i := range n {
		l.send(request(subscriber(i), "set", subscribe("n", subscriber(i))))
	}
}

// bySize sets up once for each store and size, however often the benchmark is run.
func bySize(b *testing.B, unit string, sizes []int, setup func(*load, int), run func(*load, int)) {
	for _, kind := range teststore.Kinds() {
		for _, size := range sizes {
			b.Run(fmt.Sprintf("%s/%s=%d", kind, unit, size), func(b *testing.B) {
				l := newLoad(b, kind)
				setup(l, size)
				b.Run("run", func(b *testing.B) {
					require.NoError(b, l.service.Flush(b.Context()))
					outer := l.b
					l.b = b
					run(l, size)
					l.b = outer
				})
			})
		}
	}
}

func BenchmarkPublishToFullNode(b *testing.B) {
	bySize(b, "items", []int{1000, 1_000_000}, (*load).fill, func(l *load, _ int) { l.measure(publishRequest(1)) })
}

func BenchmarkPublishAmongNodes(b *testing.B) {
	bySize(b, "nodes", []int{1, 15_000}, func(l *load, nodes int) {
		l.fill(1000)
		l.subscribe(1)
		for i := range nodes - 1 {
			l.send(request(alice, "set", create(strconv.Itoa(i))))
			l.send(request(bob, "set", subscribe(strconv.Itoa(i), bob)))
		}
	}, func(l *load, _ int) { l.measure(publishRequest(1)) })
}

func BenchmarkFetchLast20(b *testing.B) {
	bySize(b, "items", []int{1000, 1_000_000}, (*load).fill, func(l *load, _ int) {
		l.measure(request(bob, "get", user(`<items node='n' max_items='20'/>`)))
	})
}

func BenchmarkFanOut(b *testing.B) {
	bySize(b, "subscribers", []int{1000, 10_000, 100_000}, func(l *load, n int) {
		l.fill(1000)
		l.subscribe(n)
		l.send(publishRequest(1))
	}, func(l *load, _ int) {
		l.measure(publishRequest(1))
		l.b.ReportMetric(float64(l.b.Elapsed().Nanoseconds())/float64(l.sent.Load()), "ns/notification")
	})
}
