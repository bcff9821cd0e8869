package integration

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

func mirroredIDs[T any](m *seq.Mirror[T]) (ids []string) {
	for id := range m.All() {
		ids = append(ids, id)
	}
	return ids
}

// runMirror runs a mirror that never polls, so that only pushes can keep it right.
func runMirror[T any](ctx context.Context, t *testing.T, m *seq.Mirror[T]) {
	m.Interval = time.Hour
	ctx, stop := context.WithCancel(ctx)
	done := make(chan error, 1)
	go func() { done <- m.Run(ctx) }()
	t.Cleanup(func() {
		stop()
		assert.ErrorIs(t, <-done, context.Canceled)
	})
}

func awaitMirror[T any](t *testing.T, m *seq.Mirror[T], want ...string) {
	t.Helper()
	require.EventuallyWithT(t, func(t *assert.CollectT) { assert.Equal(t, want, mirroredIDs(m)) }, 30*time.Second, 10*time.Millisecond)
}

func TestSeqMirrorsThroughProsody(t *testing.T) {
	ctx, s := startStack(t)
	node, reader := s.node(t, "alice", "log"), s.prosody.Login(t, "bob")
	require.NoError(t, node.Create(ctx, wire.TextField("pubsub#max_items", "100")))
	write := func(first, end int, text string) {
		for i := first; i < end; i++ {
			_, err := node.Publish(ctx, noteItem(strconv.Itoa(i), text))
			require.NoError(t, err)
		}
	}
	write(0, 100, strings.Repeat(".", 10_000)) // more than Prosody lets a component send at once

	theirs := reader.Node(serviceJID, "log")
	items, list, nodes := seq.NewMirror(theirs), seq.NewDiscoMirror(theirs), seq.NewDiscoMirror(reader.Node(serviceJID, ""))
	require.NoError(t, items.Sync(ctx))
	require.NoError(t, list.Sync(ctx))
	assert.Equal(t, storedIDs(ctx, t, node), mirroredIDs(items))

	require.NoError(t, node.Retract(ctx, "10", "11"))
	write(50, 53, "rewritten")
	notifications := reader.Listen(client.Filter{From: serviceJID})
	require.NoError(t, list.Sync(ctx))
	_, err := notifications.Next(ctx)
	require.NoError(t, err, "the changes came as interim notifications")
	assert.Equal(t, storedIDs(ctx, t, node), mirroredIDs(list))

	runMirror(ctx, t, items)
	runMirror(ctx, t, list)
	runMirror(ctx, t, nodes)
	awaitMirror(t, nodes, "log")
	write(100, 200, "evicts in silence")
	require.NoError(t, node.Client().Node(serviceJID, "other").Create(ctx))
	want := storedIDs(ctx, t, node)
	awaitMirror(t, items, want...)
	awaitMirror(t, list, want...)
	awaitMirror(t, nodes, "log", "other")

	require.NoError(t, node.Delete(ctx))
	awaitMirror(t, items)
	awaitMirror(t, list)
	awaitMirror(t, nodes, "other")
}

// Prosody has no <seq/>, so each change costs the whole set, and the copy is right.
func TestSeqMirrorsProsodysOwnSets(t *testing.T) {
	t.Parallel()
	ctx := testContext(t)
	prosody := testenv.StartProsody(t, testenv.ProsodyConfig{PubSub: true, Admins: []string{"alice@" + testenv.ProsodyHost}})
	alice, builtin := prosody.Login(t, "alice"), wire.MustParseJID(testenv.ProsodyPubSub)

	roster := seq.NewRosterMirror(alice)
	runMirror(ctx, t, roster)
	node := alice.Node(builtin, "log")
	require.NoError(t, node.Create(ctx))
	items := seq.NewMirror(prosody.Login(t, "bob").Node(builtin, "log"))
	runMirror(ctx, t, items)

	var want []string
	for _, name := range []string{"a.example", "b.example"} {
		set := seq.EncodeRosterPush(seq.Versioning{}, seq.Push[seq.RosterItem]{Change: seq.Change[seq.RosterItem]{Value: seq.RosterItem{JID: wire.MustParseJID(name)}}})
		_, err := alice.Do(ctx, wire.Stanza{Type: wire.TypeSet, Payload: []wire.Content{set}})
		require.NoError(t, err)
		_, err = node.Publish(ctx, client.Item{ID: name, Payload: wire.New("urn:test", "note")})
		require.NoError(t, err)
		want = append(want, name)
		require.EventuallyWithT(t, func(t *assert.CollectT) {
			assert.Equal(t, want, slices.Sorted(maps.Keys(maps.Collect(roster.All()))))
			assert.ElementsMatch(t, want, mirroredIDs(items))
		}, 30*time.Second, 10*time.Millisecond)
	}
}
