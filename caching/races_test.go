package caching_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestAReadReflectsWhatTheBotKnows(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ctx, r := t.Context(), w.reader("owner")
		w.create(alwaysNotify)
		require.Empty(t, r.all())
		events := r.Events()
		for i := range 50 {
			_, err := w.owner.Publish(ctx, note("a", fmt.Sprint(i)))
			require.NoError(t, err)
			_, err = events.Next(ctx)
			require.NoError(t, err)
			require.Equal(t, fmt.Sprint("a=", i), r.one("a"))
		}

		r.deafen()
		require.Equal(t, "a=49", r.all())
		published, err := r.Publish(ctx, note("", "mine"))
		require.NoError(t, err)
		assert.Equal(t, "a=49 "+published.IDs[0]+"=mine", r.all())
		require.NoError(t, r.Retract(ctx, published.IDs[0]))
		assert.Equal(t, "a=49", r.all())
		require.NoError(t, r.Purge(ctx))
		assert.Empty(t, r.all())
	})
}

func TestAnEventOvertakesAFetch(t *testing.T) {
	for name, read := range map[string]func(*reader) string{"all": (*reader).all, "one": func(r *reader) string { return r.one("a") }} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				r := w.reader("r")
				w.create(alwaysNotify)
				w.publish("a=1")
				r.one("other")
				r.link.SetFaults(pubsubtest.Faults{Reorder: 1, Only: func(st wire.Stanza) bool { return st.Type == wire.TypeResult }})
				got := make(chan string)
				go func() { got <- read(r) }()
				synctest.Wait()
				w.publish("a=2")
				require.Equal(t, "a=1", <-got, "the result was under way")
				assert.Equal(t, "a=2", read(r))
			})
		})
	}
}

func TestLateEventsDoNoHarm(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ctx, r := t.Context(), w.reader("r")
		w.create(alwaysNotify)
		r.all()
		events := r.Events()
		w.publish("a=1")
		w.must(w.owner.Retract(ctx, "a"))
		w.publish("a=2", "b=1", "c=1", "c=2")
		for range 6 {
			require.Equal(t, "a=2 b=1 c=2", r.all())
			event, err := events.Next(ctx)
			require.NoError(t, err)
			w.must(w.Service().Send(ctx, event.Stanza))
		}
		assert.Equal(t, "a=2 b=1 c=2", r.all())
	})
}

// Publishing a page's last item again moves the cursor past all that follows.
func TestTheCursorMovesDuringAWalk(t *testing.T) {
	walk := func(test func(t *testing.T, w *world, r *reader, items []client.Item, result <-chan string)) {
		inWorld(t, func(t *testing.T, w *world) {
			r := w.reader("r")
			w.create(alwaysNotify)
			var items []client.Item
			for i := range 502 {
				items = append(items, note(fmt.Sprint(i), "1"))
			}
			_, err := w.owner.PublishBatch(t.Context(), items)
			w.must(err)
			r.one("other")
			r.link.SetFaults(pubsubtest.Faults{Delay: time.Second})
			result := make(chan string)
			go func() { result <- r.all() }()
			time.Sleep(1500 * time.Millisecond)
			w.publish("499=2")
			test(t, w, r, items, result)
		})
	}
	walk(func(t *testing.T, _ *world, _ *reader, items []client.Item, result <-chan string) {
		assert.Equal(t, show(items[:499], nil)+" 500=1 501=1 499=2", <-result)
	})
	walk(func(t *testing.T, w *world, r *reader, items []client.Item, result <-chan string) {
		w.must(w.owner.Retract(t.Context(), "0", "1")) // so that the count gives nothing away
		assert.Equal(t, show(items[2:499], nil)+" 500=1 501=1 499=2", <-result)
		assert.Equal(t, "501=1", r.one("501"))
	})
}
