package integration

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

func gapUpdate(token, name, text string) gap.Publish {
	return gap.Publish{Type: gap.TypeUpdate, Token: token, Fields: gap.Fields(wire.New("urn:test", name).Add(wire.Text(text)))}
}

func TestGapMissesNoAcknowledgedPublishWhenPubsubdIsKilled(t *testing.T) {
	ctx, s := startStack(t, "-gap-heartbeat", "100ms")
	feed := s.node(t, "feed", "prices")
	_, err := gap.Send(ctx, feed, gapUpdate("", "n", "0"))
	require.NoError(t, err)

	// The publisher never repeats a number, and notes which were acknowledged.
	var acknowledged []int
	var publisher sync.WaitGroup
	publishing, stop := context.WithCancel(ctx)
	defer publisher.Wait()
	defer stop()
	publish := func() {
		for n := 1; ctx.Err() == nil; n++ {
			last, text := publishing.Err() != nil, strconv.Itoa(n)
			attempt, cancel := context.WithTimeout(ctx, time.Second)
			publishes := []gap.Publish{gapUpdate("", "n", text)}
			if last {
				publishes = append(publishes, gapUpdate("", "end", ""))
			}
			_, err := gap.Send(attempt, feed, publishes...)
			if cancel(); err == nil {
				if acknowledged = append(acknowledged, n); last {
					return
				}
			}
		}
	}

	const kills, between = 3, 40
	var seen []int
	subscriber := gap.Subscriber{Client: s.prosody.Login(t, "reader"), Service: serviceJID, Topics: []string{"prices"}, Retry: 100 * time.Millisecond}
	for e, err := range subscriber.Events(ctx) {
		require.NoError(t, err)
		require.NotEqual(t, gap.Reset, e.Kind)
		if e.Kind == gap.Started {
			publisher.Go(publish)
		}
		if e.Kind != gap.Published {
			continue
		}
		if e.Fields[0].Key() == "end" {
			break
		}
		n, err := strconv.Atoi(e.Fields[0].Payload.Text())
		require.NoError(t, err)
		switch seen = append(seen, n); {
		case len(seen)%between != 0:
		case len(seen) <= kills*between:
			s.pubsubd.Kill()
			s.pubsubd.Start(t)
		default:
			stop()
		}
	}
	publisher.Wait()
	t.Logf("%d kills: %d publishes acknowledged, %d seen", kills, len(acknowledged), len(seen))
	assert.IsIncreasing(t, seen)
	assert.Subset(t, seen, acknowledged)
	assert.Greater(t, len(acknowledged), kills*between)
}

// Both readers do the same, and all that is sent to each is searched. That the granted
// one finds the secret on every path shows that the search could find it.
func TestGapDeniedSubscriberGetsNothingOnAnyPath(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		ctx, h := t.Context(), pubsubtest.New(t, store, gap.Extension(), seq.Extension())
		owner := h.Client("alice@example.org/a").Node(h.Address, "prices")
		require.NoError(t, owner.Create(ctx, wire.IntField(gap.FieldJournal, 100),
			wire.TextField(gap.FieldGrant, "gold example.org"), wire.TextField(gap.FieldDeny, "gold denied@example.org")))
		publish := func() {
			_, err := gap.Send(ctx, owner, gapUpdate("", "open", "public"), gapUpdate("gold", "secret", "secret"))
			require.NoError(t, err)
		}
		for name, granted := range map[string]bool{"denied": false, "granted": true} {
			var mu sync.Mutex
			var received strings.Builder
			link := h.Link(name + "@example.org/a")
			link.SetFaults(pubsubtest.Faults{Only: func(st wire.Stanza) bool {
				mu.Lock()
				defer mu.Unlock()
				if st.From == h.Address {
					received.WriteString(st.String())
				}
				return false
			}})
			node := link.Client().Node(h.Address, "prices")
			ask := func(q gap.Query) error {
				_, err := node.Client().Do(ctx, wire.Stanza{Type: wire.TypeSet, To: h.Address, Payload: []wire.Content{q.Element()}})
				return err
			}
			check := func(path string, err error) string {
				require.NoError(t, err, path)
				time.Sleep(time.Millisecond)
				mu.Lock()
				defer mu.Unlock()
				text := received.String()
				received.Reset()
				assert.True(t, granted || strings.Contains(text, "open"), "%s, %s: %s", name, path, text)
				assert.Equal(t, granted, strings.Contains(text, "secret") || strings.Contains(text, "gold"), "%s, %s: %s", name, path, text)
				return text
			}
			node.Client().Listen(client.Filter{From: h.Address, Pushes: gap.NS})
			publish()

			start, err := gap.Snapshot(ctx, node)
			check("snapshot", err)
			mirror := seq.NewMirror(node)
			mirror.Passive = true
			check("seq complete set", mirror.Sync(ctx))
			check("first image", ask(gap.Query{Subscribe: []gap.Subscription{{Topics: []string{"prices"}}}}))
			publish()
			last := uint64(strings.Count(check("live", nil), "linkseq"))
			check("link repair", ask(gap.Query{LinkGaps: []gap.LinkGap{{From: 0, To: last}}}))
			check("source repair", ask(gap.Query{SourceGaps: []gap.SourceGap{{Source: start.Source, After: start.Seq}}}))
			assert.NotContains(t, check("seq delta", mirror.Sync(ctx)), "<complete")
			require.NoError(t, ask(gap.Query{Unsubscribe: []gap.Subscription{{}}}))

			_, err = node.Items(ctx, client.Query{})
			check("retrieval", err)
			_, err = node.Items(ctx, client.Query{IDs: []string{"open", "secret"}})
			check("retrieval by id", err)
			_, err = node.Entries(ctx, nil)
			check("discovery", err)
			_, err = node.Subscribe(ctx)
			check("last item", err)
			publish()
			check("events", nil)
			require.NoError(t, owner.Retract(ctx, "open", "secret"))
			check("seq removals", mirror.Sync(ctx))
		}
	})
}
