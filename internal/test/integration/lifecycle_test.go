package integration

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestServiceAndBotOutliveAServerRestart(t *testing.T) {
	ctx, s := startStack(t)
	node := s.node(t, "bot/desk", "log")
	events := node.Events()
	require.NoError(t, node.Create(ctx))
	_, err := node.Subscribe(ctx)
	require.NoError(t, err)

	s.prosody.Restart(t)
	_, err = events.Next(ctx)
	require.ErrorIs(t, err, client.ErrReconnected)
	s.pubsubd.WaitLog(t, testenv.PubsubdConnected, 2)
	_, err = node.Publish(ctx, noteItem("after", "the restart"))
	require.NoError(t, err)
	assert.Equal(t, "after", awaitEvent(ctx, t, events, client.EventPublish).Items[0].ID)
}

func TestStanzasPastALimitGetErrors(t *testing.T) {
	t.Parallel()
	prosody := testenv.StartProsody(t, testenv.ProsodyConfig{Global: "c2s_stanza_size_limit = 4 * 1024 * 1024"})
	ctx, pubsubd := testContext(t), prosody.Pubsubd(t)
	node := prosody.Login(t, "bot").Node(serviceJID, "log")
	deep := wire.MustParse("<a xmlns='urn:test'>" + strings.Repeat("<a>", 100) + strings.Repeat("</a>", 101))
	for limit, item := range map[string]client.Item{
		"1048576": noteItem("stanza", strings.Repeat("x", 2<<20)),
		"262144":  noteItem("payload", strings.Repeat("x", 300<<10)),
		"64":      {ID: "depth", Payload: deep},
	} {
		_, err := node.Publish(ctx, item)
		var refusal *wire.Error
		require.ErrorAs(t, err, &refusal, item.ID)
		assert.Contains(t, refusal.Text, limit, item.ID)
	}
	_, err := node.Publish(ctx, noteItem("fine", ""))
	require.NoError(t, err)
	assert.Equal(t, []string{"fine"}, storedIDs(ctx, t, node))
	assert.Equal(t, 1, strings.Count(pubsubd.Log(), testenv.PubsubdConnected), "the connection lived")
}

// publishAcross calls interrupt while many publishes are under way, and returns
// the ids of those that were acknowledged.
func publishAcross(ctx context.Context, t *testing.T, node *client.Node, interrupt func()) (acked []string) {
	require.NoError(t, node.Create(ctx, wire.TextField("pubsub#max_items", "max")))
	publishing, stop := context.WithCancel(ctx)
	defer stop()
	busy := make(chan struct{})
	var mu sync.Mutex
	var writers sync.WaitGroup
	for w := range 32 {
		writers.Go(func() {
			for i := 0; ; i++ {
				id := fmt.Sprint(w, "-", i)
				if _, err := node.Publish(publishing, noteItem(id, "")); err != nil {
					return
				}
				mu.Lock()
				if acked = append(acked, id); len(acked) == 200 {
					close(busy)
				}
				mu.Unlock()
			}
		})
	}
	select {
	case <-busy:
	case <-ctx.Done():
		require.FailNow(t, "publishing never got going")
	}
	interrupt()
	// Once the server says that the service is gone, its last answers have arrived.
	_, err := node.Info(ctx)
	require.Error(t, err)
	stop()
	writers.Wait()
	return acked
}

func TestAcknowledgedPublishesSurviveSIGKILL(t *testing.T) {
	ctx, s := startStack(t)
	node := s.node(t, "bot", "log")
	acked := publishAcross(ctx, t, node, func() {
		s.pubsubd.Kill()
		s.prosody.WaitLog(t, "component disconnected", 1)
	})
	s.pubsubd.Start(t)
	assert.Subset(t, storedIDs(ctx, t, node), acked)
}

func TestSIGTERMAnswersAllThatItStored(t *testing.T) {
	ctx, s := startStack(t)
	node := s.node(t, "bot", "log")
	acked := publishAcross(ctx, t, node, func() {
		assert.Zero(t, s.pubsubd.Terminate(t))
		s.prosody.WaitLog(t, "component disconnected", 1)
	})
	assert.NotContains(t, s.pubsubd.Log(), "level=ERROR")
	s.pubsubd.Start(t)
	assert.ElementsMatch(t, acked, storedIDs(ctx, t, node))
}
