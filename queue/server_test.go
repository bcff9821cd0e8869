package queue_test

import (
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// The worker's address is one that RFC 7622 refuses, and a server's escaping makes each job six times as large.
func TestJobsBehindAServerThatEscapesAndPreparesAsProsodyDoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 64 << 10
		f := newFixture(t, nil, queue.Policy{MaxAttempts: 1}, queue.Extension(),
			pubsub.WithAddressRules(wire.Stringprep), pubsub.WithLimits(pubsub.Limits{PayloadSize: 32 << 10, ResultSize: limit}))
		worker := f.hand("sun☀", 20)
		ids := append(numbered("small", 10), "large")
		for _, id := range ids {
			quotes := 2 << 10
			if id == "large" {
				quotes = 30 << 10
			}
			_, err := f.Node.Publish(t.Context(), client.Item{ID: id, Payload: wire.New("urn:example:test", "task").Add(wire.Text(strings.Repeat(`"`, quotes)))})
			require.NoError(t, err)
		}
		assert.Len(t, worker.news(), len(ids))
		f.Restart()
		require.NoError(t, worker.ask(queue.Unlock, ids...))

		var parked []string
		for after := ""; len(parked) < len(ids); {
			reply, err := f.Node.Do(t.Context(), wire.TypeGet, wire.New(wire.NSPubSubX, "parked", "node", "jobs"), (&wire.PageRequest{After: after}).Element())
			require.NoError(t, err)
			before := len(parked)
			for el := range reply.First().Child(wire.NSPubSubX, "parked").Elements() {
				parked = append(parked, el.Attr("id"))
				assert.Equal(t, "sun☀@example.org/x", el.Attr("worker"))
			}
			require.Greater(t, len(parked), before)
			assert.Equal(t, parked[before] == "large", reply.RelayedSize() > limit)
			after = reply.First().Child(wire.NSRSM, "set").Child(wire.NSRSM, "last").Text()
		}
		assert.Equal(t, ids, parked)
	})
}
