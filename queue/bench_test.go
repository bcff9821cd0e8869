//go:build unix

package queue_test

import (
	"bytes"
	"context"
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// BenchmarkJob measures a job from its publish to its confirmed delete, beside a backlog
// of constant size: jobs that all wait, or a third each locked, delayed and parked.
// Four workers hold 16 jobs each. Requests are parsed and all output is serialised.
func BenchmarkJob(b *testing.B) {
	for _, kind := range teststore.Kinds() {
		for _, state := range []string{"waiting", "mixed"} {
			for _, size := range []int{1000, 100_000} {
				b.Run(fmt.Sprintf("%s/%s/%d", kind, state, size), func(b *testing.B) {
					store := teststore.Open(b, kind)
					fillBacklog(b, store, state, size)
					runJobs(b, store)
				})
			}
		}
	}
}

var benchPayload = "<task xmlns='urn:example:test'>" + strings.Repeat("x", 260) + "</task>"

func fillBacklog(b *testing.B, store pubsub.Store, state string, size int) {
	h, ctx := pubsubtest.New(b, store, queue.Extension()), b.Context()
	defer h.Stop()
	m := queue.Manager{Node: h.Client(modelOwner.String()).Node(h.Address, "jobs")}
	require.NoError(b, m.Create(ctx, queue.Policy{LockTimeout: time.Hour, MaxAttempts: 1}))
	add := func(prefix string, n int, options pubsub.Values) {
		for from := 0; from < n; from += 250 {
			require.NoError(b, h.Service().Update(ctx, pubsub.NodeKey{Service: h.Address, Node: "jobs"}, func(tx *pubsub.Tx) error {
				c := &pubsub.Change{Kind: pubsub.Publish, Options: options}
				for i := from; i < min(from+250, n); i++ {
					c.Items = append(c.Items, pubsub.Item{ID: fmt.Sprintf("%s%07d", prefix, i), Payload: wire.Raw(benchPayload)})
				}
				return tx.Change(c)
			}))
		}
	}
	if state == "waiting" {
		add("backlog", size, nil)
		return
	}
	for _, name := range []string{"locked", "parked"} {
		// Nobody is connected at this address, so the deliveries go nowhere.
		holder := wire.MustParseJID(name + "@example.org/x")
		require.NoError(b, h.Service().Handle(ctx, benchSubscription(holder, size/3)))
		if add(name, size/3, nil); name == "parked" {
			require.NoError(b, h.Service().Handle(ctx, wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable, From: holder, To: h.Address}))
			require.NoError(b, h.Service().Flush(ctx))
		}
	}
	add("delayed", size/3, pubsub.Values{queue.FieldNotBefore: queue.NotBefore(time.Now().Add(time.Hour)).Values})
	stats, err := m.Stats(ctx)
	require.NoError(b, err)
	require.Equal(b, queue.Stats{Locked: size / 3, Parked: size / 3, Delayed: size / 3, Workers: 1}, stats)
}

func benchSubscription(worker wire.JID, credit int) wire.Stanza {
	return iq(worker, "s", wire.New(wire.NSPubSub, "pubsub").Add(
		wire.New(wire.NSPubSub, "subscribe", "node", "jobs", "jid", worker.String()),
		formIn("options", wire.IntField(queue.FieldRequests, int64(credit)))))
}

// runJobs answers each delivery with a retract, and each confirmed delete with a publish.
func runJobs(b *testing.B, store pubsub.Store) {
	const workers, credit = 4, 16
	ctx, request := b.Context(), func(from, id, verb string) string {
		return "<iq type='set' id='" + id + "' from='" + from + "' to='pubsub.example.org'><pubsub xmlns='" + wire.NSPubSub + "'>" + verb + "</pubsub></iq>"
	}
	work := make(chan string, 4*workers*credit) // a retract to send, or "" for a confirmed delete
	var buf []byte
	service, err := pubsub.New(store, func(_ context.Context, stanzas []wire.Stanza) error {
		for _, st := range stanzas {
			buf = st.Append(buf[:0])
			_, rest, item := bytes.Cut(buf, []byte("<item id='"))
			switch {
			case st.Type == wire.TypeError:
				b.Errorf("refused: %s", buf)
			case st.ID == "retract":
				work <- ""
			case st.Kind == wire.Message && item:
				id, _, _ := bytes.Cut(rest, []byte("'"))
				work <- request(st.To.String(), "retract", "<retract node='jobs'><item id='"+string(id)+"'/></retract>")
			}
		}
		return nil
	}, queue.Extension())
	require.NoError(b, err)
	defer func() { require.NoError(b, service.Close(ctx)) }()

	published := 0
	send := func(text string) {
		if text == "" {
			published++
			text = request(modelOwner.String(), "p", fmt.Sprintf("<publish node='jobs'><item id='job%09d'>%s</item></publish>", published, benchPayload))
		}
		st, err := wire.ParseStanza(text)
		if err == nil {
			err = service.Handle(ctx, st)
		}
		if err != nil {
			b.Fatal(err)
		}
	}
	for i := range workers {
		require.NoError(b, service.Handle(ctx, benchSubscription(wire.MustParseJID("w@example.org/"+strconv.Itoa(i)), credit)))
		for range credit {
			send("")
		}
	}
	b.ReportAllocs()
	began := cpuTime(b)
	for b.Loop() {
		for text := "-"; text != ""; {
			text = <-work
			send(text)
		}
	}
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "jobs/s")
	b.ReportMetric(float64(cpuTime(b)-began)/float64(b.N), "cpu-ns/op")
}

// cpuTime is the process's, which other work on the machine disturbs less than the clock.
func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	require.NoError(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
