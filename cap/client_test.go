package cap_test

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func counter(n int) *wire.Element {
	return wire.New("urn:example:counter", "count").Add(wire.Text(strconv.Itoa(n)))
}

func increment(current *wire.Element) (*wire.Element, error) {
	if current == nil {
		return counter(1), nil
	}
	n, err := strconv.Atoi(current.Text())
	return counter(n + 1), err
}

func count(t *testing.T, node *client.Node, id string) string {
	t.Helper()
	item, err := node.Item(t.Context(), id)
	require.NoError(t, err)
	return item.Payload.Text()
}

// onlyTheXEP is the extension as a service without our additions would have it.
func onlyTheXEP() pubsub.Extension {
	e := cap.Extension()
	e.Features, e.PublishFields = e.Features[:1], e.PublishFields[:1]
	return e
}

func TestRacingUpdatesLoseNothing(t *testing.T) {
	for name, extension := range map[string]pubsub.Extension{"by item": cap.Extension(), "by latest": onlyTheXEP()} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				h := pubsubtest.New(t, nil, extension)
				var writers sync.WaitGroup
				for i := range 8 {
					link := h.Link("bot@example.org/" + strconv.Itoa(i))
					link.SetFaults(pubsubtest.Faults{Seed: uint64(i), Delay: time.Millisecond, Reorder: 0.3})
					writers.Go(func() {
						for range 20 {
							_, err := cap.Update(t.Context(), link.Client().Node(h.Address, "n"), strconv.Itoa(i%2), increment)
							assert.NoError(t, err)
						}
					})
				}
				writers.Wait()
				node := h.Client("reader@example.org/r").Node(h.Address, "n")
				assert.Equal(t, []string{"80", "80"}, []string{count(t, node, "0"), count(t, node, "1")})
			})
		})
	}
}

func TestConflictsAreTyped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx := t.Context()
		h := pubsubtest.New(t, nil, cap.Extension())
		node := h.Client("bot@example.org/a").Node(h.Address, "n")
		a, b := client.Item{ID: "a", Payload: counter(1)}, client.Item{ID: "b", Payload: counter(2)}
		first, err := cap.Publish(ctx, node, a, cap.IfLatest(cap.Absent))
		require.NoError(t, err)

		_, err = cap.Publish(ctx, node, b, cap.IfLatest(cap.Absent))
		assert.Equal(t, &cap.ConflictError{Current: first.Value}, err)
		require.ErrorIs(t, err, wire.Conflict)
		_, err = cap.PublishBatch(ctx, node, []client.Item{b, a}, cap.IfItem(cap.Absent, "stale"))
		assert.Equal(t, &cap.ConflictError{ItemID: "a", Current: first.Value}, err)
		_, err = cap.PublishBatch(ctx, node, []client.Item{b, a}, cap.IfItem("1", "2", "3"))
		require.ErrorIs(t, err, wire.BadRequest)

		values, err := cap.PublishBatch(ctx, node, []client.Item{b, a}, cap.IfItem(cap.Absent, first.Value))
		require.NoError(t, err)
		assert.Equal(t, &cap.ConflictError{ItemID: "a", Current: values.Get("a")}, cap.Retract(ctx, node, "a", first.Value))
		require.NoError(t, cap.Retract(ctx, node, "a", values.Get("a")))
		latest, err := cap.Latest(ctx, node)
		require.NoError(t, err)
		assert.Equal(t, values.Get("b"), latest.Value)
	})
}

func TestPublishReturnsTheIDThatTheServiceChose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := pubsubtest.New(t, nil, cap.Extension())
		node := h.Client("bot@example.org/a").Node(h.Address, "n")
		written, err := cap.Publish(t.Context(), node, client.Item{Payload: counter(1)}, cap.IfLatest(cap.Absent))
		require.NoError(t, err)
		latest, err := cap.Latest(t.Context(), node)
		require.NoError(t, err)
		require.NotEmpty(t, written.ID)
		assert.Equal(t, latest.ID, written.ID)
		assert.Equal(t, latest.Value, written.Value)
		assert.Equal(t, "1", written.Payload.Text())
	})
}

func TestServiceWithoutTheFeatureIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx := t.Context()
		// Like Prosody, it takes the option and does not compare.
		h := pubsubtest.New(t, nil, pubsub.Extension{Name: "lenient", PublishFields: cap.Extension().PublishFields})
		node := h.Client("bot@example.org/a").Node(h.Address, "n")
		_, err := cap.Publish(ctx, node, client.Item{Payload: counter(1)}, cap.IfLatest("stale"))
		require.ErrorIs(t, err, errors.ErrUnsupported)
		_, err = cap.Update(ctx, node, "a", increment)
		require.ErrorContains(t, err, cap.NS)
		_, err = node.Info(ctx)
		require.ErrorIs(t, err, wire.ItemNotFound, "nothing was published")

		h.Restart(onlyTheXEP())
		node = h.Client("bot@example.org/b").Node(h.Address, "n")
		require.ErrorIs(t, cap.Retract(ctx, node, "a", "stale"), errors.ErrUnsupported)
	})
}

func TestUpdateStops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := pubsubtest.New(t, nil, cap.Extension())
		link := h.Link("bot@example.org/a")
		node := link.Client().Node(h.Address, "n")
		rival := h.Client("bot@example.org/b").Node(h.Address, "n")

		failure := errors.New("no")
		_, err := cap.Update(t.Context(), node, "a", func(*wire.Element) (*wire.Element, error) { return counter(9), failure })
		require.ErrorIs(t, err, failure)

		link.SetFaults(pubsubtest.Faults{Drop: 1, Only: func(st wire.Stanza) bool {
			return st.Type == wire.TypeResult && st.First().Child(wire.NSPubSub, "publish") != nil
		}})
		_, err = cap.Update(t.Context(), node, "a", increment)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, "1", count(t, rival, "a"), "a write whose result is lost is not repeated")

		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		tries := 0
		_, err = cap.Update(ctx, node, "a", func(current *wire.Element) (*wire.Element, error) {
			tries++
			_, err := cap.Update(t.Context(), rival, "a", increment)
			return current, err
		})
		require.ErrorIs(t, err, context.DeadlineExceeded)
		assert.InDelta(t, 125, tries, 50, "the pauses grow to half a second on average")
	})
}
