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
	w.Add(wire.Stanza{Kind: wire.IQ, ID: "result"})
	w.FanOut(wire.Stanza{Kind: wire.Message}, to)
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
				w.FanOut(wire.Stanza{Type: strconv.Itoa(i)}, recipients(1024))
				w.Close()
			})
			synctest.Wait()
		}
		writers.Wait()
		assert.Equal(t, []string{"0", "1", "0", "1"}, order)
	})
}
