package outbox_test

import (
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/internal/outbox"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func recipients(n int) (to []wire.JID) {
	for i := range n {
		to = append(to, wire.MustParseJID(fmt.Sprintf("user%d@example.org", i)))
	}
	return to
}

func TestOutputLeavesInOrderAndInChunks(t *testing.T) {
	var sent []wire.Stanza
	var chunks []int
	w := outbox.New(func(stanzas []wire.Stanza) { sent, chunks = append(sent, stanzas...), append(chunks, len(stanzas)) }).Writer()
	to := recipients(1100)
	w.Add(wire.Stanza{Kind: wire.IQ, ID: "result"}, 0)
	w.Deliver(&outbox.Delivery{Stanza: wire.Stanza{Kind: wire.Message}, To: to})
	w.Close()

	require.Equal(t, []int{512, 512, 77}, chunks)
	assert.Equal(t, "result", sent[0].ID)
	ids := map[string]bool{}
	for i, st := range sent[1:] {
		assert.Equal(t, to[i], st.To)
		ids[st.ID] = true
	}
	assert.Len(t, ids, len(to))
}

func TestEmptyWriterSendsNothing(t *testing.T) {
	outbox.New(func([]wire.Stanza) { t.Error("the send function was called") }).Writer().Close()
}

func TestWritersTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var sending atomic.Bool
		var order []string
		out := outbox.New(func(stanzas []wire.Stanza) {
			assert.False(t, sending.Swap(true), "calls overlap")
			order = append(order, stanzas[0].Type)
			time.Sleep(time.Second)
			sending.Store(false)
		})
		var writers sync.WaitGroup
		for i := range 2 {
			writers.Go(func() {
				w := out.Writer()
				w.Deliver(&outbox.Delivery{Stanza: wire.Stanza{Type: strconv.Itoa(i)}, To: recipients(1024)})
				w.Close()
			})
			synctest.Wait()
		}
		writers.Wait()
		assert.Equal(t, []string{"0", "1", "0", "1"}, order)
	})
}

func TestChunksAreBoundedInBytes(t *testing.T) {
	var chunks []int
	w := outbox.New(func(stanzas []wire.Stanza) { chunks = append(chunks, len(stanzas)) }).Writer()
	w.Deliver(&outbox.Delivery{To: recipients(10), Size: 256 << 10})
	w.Close()
	assert.Equal(t, []int{4, 4, 2}, chunks)
}

func TestParcelLeavesInPartsAndReachesEachRecipientOnce(t *testing.T) {
	var sent []string
	out := outbox.New(func(stanzas []wire.Stanza) {
		for _, st := range stanzas {
			sent = append(sent, st.Type+st.To.Local())
		}
	})
	during := func(fn func(*outbox.Writer)) []string {
		sent = nil
		w := out.Writer()
		fn(w)
		w.Close()
		return sent
	}
	to := recipients(4)
	var p outbox.Parcel
	p.Add(outbox.Delivery{Stanza: wire.Stanza{Type: "a "}, To: to, Size: 100})
	p.Add(outbox.Delivery{Stanza: wire.Stanza{Type: "b ", To: to[3]}, Size: 100})
	p.Add(outbox.Delivery{Stanza: wire.Stanza{Type: "c "}, To: to[2:], Size: 1000})

	assert.Equal(t, []string{"a user0", "a user1"}, during(func(w *outbox.Writer) { assert.False(t, p.Send(w, 200)) }))
	resource := wire.MustParseJID("user3@example.org/r")
	assert.Equal(t, []string{"a user3", "b user3", "c user3"}, during(func(w *outbox.Writer) { assert.Equal(t, 1200, p.Advance(w, resource)) }))
	assert.Empty(t, during(func(w *outbox.Writer) { p.Advance(w, resource) }))
	assert.Equal(t, []string{"a user2", "c user2"}, during(func(w *outbox.Writer) { assert.True(t, p.Send(w, 1<<20)) }))
	assert.Equal(t, recipients(4), to)
}
