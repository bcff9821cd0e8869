package caching_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestCacheFollowsEvents(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ctx, r := t.Context(), w.reader("r")
		w.create(alwaysNotify, wire.IntField("pubsub#max_items", 3))
		for _, step := range []struct {
			change func()
			want   string
		}{
			{func() {}, ""},
			{func() { w.publish("a=1", "b=1") }, "a=1 b=1"},
			{func() { w.publish("a=2") }, "b=1 a=2"},
			{func() { w.publish("c=1", "d=1") }, "a=2 c=1 d=1"},
			{func() { w.must(w.owner.Retract(ctx, "c")) }, "a=2 d=1"},
			{func() { w.must(w.owner.Configure(ctx, wire.IntField("pubsub#max_items", 1))) }, "d=1"},
			{func() { w.must(w.owner.Purge(ctx)) }, ""},
			{func() { w.must(w.owner.Delete(ctx)); w.create(alwaysNotify); w.publish("e=1") }, "e=1"},
		} {
			step.change()
			require.Equal(t, step.want, r.all())
			r.hits(step.want)
		}
		before := r.requests.Load()
		assert.Equal(t, "e=1", r.one("e"))
		assert.Equal(t, "item-not-found", r.one("z"))
		assert.Equal(t, before, r.requests.Load(), "the whole node answers for each item")

		w.must(w.owner.SetAffiliation(ctx, r.Client().Self(), client.Outcast))
		assert.Equal(t, "forbidden", r.all())
	})
}

func TestCacheFetchesOnlyWhatChanged(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		r := w.reader("r")
		w.create(alwaysNotify, wire.IntField("pubsub#max_items", 700))
		var items []client.Item
		for i := range 700 {
			items = append(items, note(fmt.Sprint(i), "1"))
		}
		_, err := w.owner.PublishBatch(t.Context(), items)
		w.must(err)
		require.Equal(t, show(items, nil), r.all())

		r.fetched.Store(0)
		w.publish("new=1", "5=2")
		w.must(w.owner.Retract(t.Context(), "6"))
		want := show(items[1:5], nil) + " " + show(items[7:], nil) + " new=1 5=2"
		assert.Equal(t, want, r.all())
		assert.EqualValues(t, 5, r.fetched.Load(), "one for each of four changes, and one more")
		r.hits(want)
	})
}

func TestCacheDistrustsItself(t *testing.T) {
	for name, upset := range map[string]func(*world, *reader){
		"after a reconnect": func(w *world, r *reader) {
			r.link.Disconnect()
			w.publish("a=2")
			r.link.Reconnect()
			synctest.Wait()
		},
		"after a request fails": func(w *world, r *reader) {
			r.link.Disconnect()
			w.publish("a=2")
			assert.Contains(w.t, r.one("b"), client.ErrDisconnected.Error())
			assert.Contains(w.t, r.one("a"), client.ErrDisconnected.Error())
			r.link.Reconnect()
			synctest.Wait()
		},
		"after MaxAge": func(w *world, r *reader) {
			r.deafen()
			w.publish("a=2")
			time.Sleep(time.Hour - time.Second)
			assert.Equal(w.t, "a=1", r.one("a"), "nothing told of the loss")
			time.Sleep(time.Second)
		},
		"when always-notify goes": func(w *world, r *reader) {
			w.must(w.owner.Configure(w.t.Context(), wire.BoolField(caching.FieldAlwaysNotify, false)))
			r.one("a")
			r.deafen()
			w.publish("a=2")
		},
		"when the owner ends the subscription": func(w *world, r *reader) {
			w.must(w.owner.SetSubscription(w.t.Context(), r.Client().Self(), client.Unsubscribed))
			w.publish("a=2")
		},
		"when the bot unsubscribes": func(w *world, r *reader) {
			w.must(r.Unsubscribe(w.t.Context()))
			w.publish("a=2")
		},
		"when the bot switches delivery off": func(w *world, r *reader) {
			w.must(r.SetOptions(w.t.Context(), r.Client().Self(), wire.BoolField("pubsub#deliver", false)))
			r.one("a")
			w.publish("a=2")
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				w.cache.Policy.MaxAge = time.Hour
				r := w.reader("r")
				w.create(alwaysNotify)
				w.publish("a=1")
				require.Equal(t, "a=1", r.one("a"))
				require.Equal(t, "a=1", r.one("a"))
				require.Equal(t, 1, w.cache.Stats().Hits)
				upset(w, r)
				assert.Equal(t, "a=2", r.one("a"))
			})
		})
	}
}

func TestNothingIsKeptWithoutAPromise(t *testing.T) {
	dynamic := caching.WithOverride(func(_ *pubsub.Tx, h *caching.Hints) { h.ConsistentItems = caching.No })
	for name, tc := range map[string]struct {
		extension   pubsub.Extension
		config      []wire.Field
		staleIsFine time.Duration
	}{
		"no hints":         {pubsub.Extension{Name: "none"}, nil, time.Hour},
		"dynamic items":    {caching.Extension(dynamic), []wire.Field{alwaysNotify}, time.Hour},
		"no always-notify": {caching.Extension(), nil, 0},
		"no subscriptions": {caching.Extension(), []wire.Field{alwaysNotify, wire.BoolField("pubsub#subscribe", false)}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				w.cache.Policy.MaxStale = tc.staleIsFine
				r := w.reader("r")
				w.create(tc.config...)
				w.publish("a=1")
				require.Equal(t, "a=1", r.all())
				w.must(w.owner.Retract(t.Context(), "a"))
				r.requests.Store(0)
				assert.Empty(t, r.all())
				assert.EqualValues(t, 1, r.requests.Load(), "the hints are remembered")
				assert.Equal(t, caching.Stats{Misses: 2}, w.cache.Stats())
				assert.Zero(t, w.subscribers())
			}, tc.extension)
		})
	}
}

func TestMaxStaleAndExpiry(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.cache.Policy.MaxStale = time.Hour
		r := w.reader("r")
		w.create(wire.IntField("pubsub#item_expire", 60))
		w.publish("a=1")
		require.Equal(t, "a=1", r.all())
		time.Sleep(59 * time.Second)
		r.hits("a=1")
		time.Sleep(time.Second)
		assert.Empty(t, r.all(), "the item expired in silence")
		assert.Zero(t, w.subscribers())
	})
}

// A service may claim always-notify and still evict in silence.
func TestCacheAppliesMaxItems(t *testing.T) {
	quiet := pubsub.Extension{Name: "quiet", Route: func(_ *pubsub.Tx, c *pubsub.Change, to []wire.JID) []wire.JID {
		if c.Kind == pubsub.Evict {
			return nil
		}
		return to
	}}
	inWorld(t, func(t *testing.T, w *world) {
		r := w.reader("r")
		w.create(alwaysNotify, wire.IntField("pubsub#max_items", 2))
		w.publish("a=1")
		require.Equal(t, "a=1", r.one("a"))
		w.publish("b=1", "c=1")
		assert.Equal(t, "item-not-found", r.one("a"))
		require.Equal(t, "b=1 c=1", r.all())
		w.publish("d=1")
		assert.Equal(t, "item-not-found", r.one("b"))
		assert.Equal(t, "c=1 d=1", r.all())
	}, caching.Extension(), quiet)
}

func TestCacheIsBounded(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.cache.MaxBytes, w.cache.MaxNodes = 5000, 1
		r, text := w.reader("r"), strings.Repeat("x", 1000)
		w.create(alwaysNotify)
		for i := range 10 {
			w.publish(fmt.Sprint(i, "=", text))
			r.one("0")
			r.one(fmt.Sprint(i))
			require.LessOrEqual(t, w.cache.Stats().Bytes, 5000)
		}
		assert.Len(t, strings.Fields(r.all()), 10, "what is too large is passed through")
		r.fetched.Store(0)
		r.one("0")
		r.one("9")
		assert.Zero(t, r.fetched.Load())
		r.one("1")
		assert.EqualValues(t, 1, r.fetched.Load(), "the least recently used has gone")

		require.Equal(t, 1, w.subscribers())
		_, err := w.cache.Items(t.Context(), r.Client().Node(w.Address, "another"))
		require.ErrorIs(t, err, wire.ItemNotFound)
		assert.Zero(t, w.subscribers(), "a node that makes room is unsubscribed from")
		assert.Zero(t, w.cache.Stats().Bytes)
	})
}

func TestConcurrentReadsShareAFetch(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		r := w.reader("r")
		w.create(alwaysNotify)
		w.publish("a=1")
		r.link.SetFaults(pubsubtest.Faults{Delay: time.Second})
		var reads sync.WaitGroup
		for range 10 {
			reads.Go(func() { assert.Equal(t, "a=1", r.all()) })
		}
		synctest.Wait()
		impatient, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := w.cache.Items(impatient, r.Node)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		reads.Wait()
		assert.EqualValues(t, 1, r.fetched.Load())

		item, err := w.cache.Item(t.Context(), r.Node, "a")
		require.NoError(t, err)
		item.Payload.Children = nil
		r.hits("a=1")
	})
}

func TestClosingEndsOnlyTheCachesSubscriptions(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ctx := t.Context()
		w.create(alwaysNotify, whitelist)
		w.publish("a=1")
		before, after, released, plain := w.reader("before"), w.reader("after"), w.reader("released"), w.reader("plain")
		all := []*reader{before, after, released, plain}
		for _, r := range all {
			w.must(w.owner.SetAffiliation(ctx, r.Client().Self(), client.Member))
		}
		_, err := before.Subscribe(ctx)
		w.must(err)
		for _, r := range all {
			require.Equal(t, "a=1", r.all())
			r.hits("a=1")
		}
		_, err = after.Subscribe(ctx)
		w.must(err)

		full := w.cache.Stats().Bytes
		w.must(w.cache.Release(ctx, released.Client()))
		assert.Equal(t, 3, w.subscribers())
		before.Client().Close()
		assert.Less(t, w.cache.Stats().Bytes, full*3/4, "an ended client's copies go too")
		w.must(w.cache.Close(ctx))
		assert.Equal(t, 2, w.subscribers())
		assert.Zero(t, w.cache.Stats().Bytes)
		_, err = w.cache.Items(ctx, plain.Node)
		assert.ErrorIs(t, err, client.ErrClosed)
	})
}
