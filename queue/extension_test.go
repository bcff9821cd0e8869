package queue_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestConformance(t *testing.T) { teststore.Conform(t, queue.Extension(), queue.Conformance()) }

// fixture is a service with one queue, and its owner.
type fixture struct {
	*pubsubtest.Harness
	queue.Manager
	t *testing.T
}

func newFixture(t *testing.T, store pubsub.Store, p queue.Policy, opts ...pubsub.Option) fixture {
	if opts == nil {
		opts = []pubsub.Option{queue.Extension()}
	}
	h := pubsubtest.New(t, store, opts...)
	f := fixture{h, queue.Manager{Node: h.Client("owner@example.org/desk").Node(h.Address, "jobs")}, t}
	require.NoError(t, f.Create(t.Context(), p))
	return f
}

func task(id string) client.Item {
	return client.Item{ID: id, Payload: wire.New("urn:example:test", "task").Add(wire.Text(id))}
}

func numbered(prefix string, n int) []string {
	ids := make([]string, n)
	for i := range ids {
		ids[i] = prefix + strconv.Itoa(i)
	}
	return ids
}

func (f fixture) publish(ids ...string) { f.t.Helper(); f.publishWith(nil, ids) }

func (f fixture) publishWith(options []wire.Field, ids []string) {
	f.t.Helper()
	for chunk := range slices.Chunk(ids, 1000) {
		var items []client.Item
		for _, id := range chunk {
			items = append(items, task(id))
		}
		_, err := f.Node.PublishBatch(f.t.Context(), items, options...)
		require.NoError(f.t, err)
	}
}

// stats waits until all is quiet, and leaves out the age.
func (f fixture) stats() queue.Stats {
	f.t.Helper()
	synctest.Wait()
	s, err := f.Stats(f.t.Context())
	require.NoError(f.t, err)
	s.Oldest = 0
	return s
}

// hand is a worker that does only what the test tells it to.
type hand struct {
	*client.Node
	t        *testing.T
	listener *client.Listener
}

func (f fixture) hand(user string, credit int64) hand {
	f.t.Helper()
	c := f.Client(user + "@example.org/x")
	h := hand{c.Node(f.Address, "jobs"), f.t, c.Listen(client.Filter{From: f.Address})}
	_, err := h.Subscribe(f.t.Context(), wire.IntField(queue.FieldRequests, credit))
	require.NoError(f.t, err)
	return h
}

// news returns the notices so far, as "+id#attempt" for a delivery, "-…" for an unlock
// and "=…" for a delete.
func (h hand) news() (news []string) {
	synctest.Wait()
	ctx, cancel := context.WithTimeout(h.t.Context(), time.Nanosecond)
	defer cancel()
	for {
		st, err := h.listener.Next(ctx)
		if err != nil {
			return news
		}
		notices, err := queue.DecodeNotices(st)
		require.NoError(h.t, err)
		for _, n := range notices {
			news = append(news, fmt.Sprintf("%c%s#%d", " +=-"[n.Kind], n.Item.ID, n.Attempt))
		}
	}
}

func (h hand) ask(verb queue.Verb, ids ...string) error {
	r := queue.Request{Verb: verb, Node: "jobs", IDs: ids}
	_, err := h.Client().Do(h.t.Context(), wire.Stanza{Type: wire.TypeSet, To: h.Service(), Payload: []wire.Content{r.Element()}})
	return err
}

func TestLocksAttemptsAndDeadlinesSurviveARestart(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		f := newFixture(t, store, queue.Policy{MaxAttempts: 2})
		one := f.hand("one", 2)
		f.publish("a", "b")
		f.publishWith([]wire.Field{queue.NotBefore(time.Now().Add(40 * time.Second))}, []string{"late"})
		two := f.hand("two", 5)
		time.Sleep(20 * time.Second)
		f.Restart()
		require.ErrorIs(t, two.ask(queue.Retract, "a"), wire.Conflict)
		require.NoError(t, one.ask(queue.Retract, "b"))
		assert.Equal(t, []string{"+a#1", "+b#1", "=b#1"}, one.news())

		time.Sleep(9 * time.Second)
		assert.Empty(t, two.news())
		time.Sleep(time.Second)
		assert.Equal(t, []string{"-a#1"}, one.news())
		assert.Equal(t, []string{"+a#2"}, two.news())

		f.Stop()
		time.Sleep(time.Hour)
		f.Restart()
		assert.Equal(t, queue.Stats{Locked: 1, Parked: 1, Workers: 2}, f.stats())
		assert.Equal(t, []string{"+late#1"}, one.news())
	})
}

func TestRetryDelayDoubles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, nil, queue.Policy{RetryDelay: 10 * time.Second})
		w := f.hand("w", 1)
		f.publish("a")
		for i, delay := range []time.Duration{10, 20, 40} {
			require.NoError(t, w.ask(queue.Unlock, "a"))
			w.news()
			time.Sleep(delay*time.Second - time.Millisecond)
			assert.Empty(t, w.news())
			time.Sleep(time.Millisecond)
			assert.Equal(t, []string{"+a#" + strconv.Itoa(i+2)}, w.news())
		}
	})
}

func TestOldestFirstAcrossRetriesAndDelays(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		f := newFixture(t, store, queue.Policy{})
		w := f.hand("w", 1)
		f.publish("a", "b")
		f.publishWith([]wire.Field{queue.NotBefore(time.Now().Add(time.Second))}, []string{"c"})
		f.publish("d")
		require.NoError(t, w.Unsubscribe(t.Context()))
		require.NoError(t, w.ask(queue.Unlock, "a"))
		time.Sleep(7 * time.Second)
		s, err := f.Stats(t.Context())
		require.NoError(t, err)
		assert.Equal(t, queue.Stats{Waiting: 4, Oldest: 7 * time.Second}, s)
		assert.Equal(t, []string{"+a#2", "+b#1", "+c#1", "+d#1"}, f.hand("next", 9).news())
	})
}

func TestWorkBeyondOneTransactionGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, nil, queue.Policy{MaxAttempts: 1})
		f.publish("first")
		f.publishWith([]wire.Field{queue.NotBefore(time.Now().Add(time.Hour))}, numbered("late", 700))
		f.publish(numbered("job", 700)...)
		w := f.hand("w", 1000)
		assert.Len(t, w.news(), 701)
		time.Sleep(time.Minute)
		assert.Len(t, w.news(), 701)
		assert.Equal(t, queue.Stats{Delayed: 700, Parked: 701, Workers: 1}, f.stats())
	})
}

func TestChooser(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		byName := func(_ pubsub.NodeKey, job pubsub.Item, candidates []queue.Candidate) int {
			return slices.IndexFunc(candidates, func(c queue.Candidate) bool { return strings.HasPrefix(job.ID, c.JID.Local()) })
		}
		f := newFixture(t, nil, queue.Policy{}, queue.Extension(queue.WithChooser(byName)))
		a, b, c := f.hand("a", 5), f.hand("b", 2), f.hand("c", 5)
		f.publish("b1", "c1", "b2", "b3")
		assert.Equal(t, []string{"+b1#1", "+b2#1"}, b.news())
		assert.Equal(t, []string{"+c1#1"}, c.news())
		assert.Equal(t, []string{"+b3#1"}, a.news(), "b is full, so it is the next in turn")
	})
}

func TestAJobGoesOnlyToAWorkerThatMaySeeIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		secrecy := pubsub.Extension{Name: "secrecy", Visible: func(_ *pubsub.Tx, viewer wire.JID, it pubsub.Item) bool {
			return !strings.HasPrefix(it.ID, "secret") || viewer.Local() == "cleared"
		}}
		f := newFixture(t, nil, queue.Policy{}, queue.Extension(), secrecy)
		plain := f.hand("plain", 5)
		f.publish("secret1", "open")
		assert.Equal(t, []string{"+open#1"}, plain.news())
		require.NoError(t, plain.ask(queue.Retract, "open"))
		cleared := f.hand("cleared", 5)
		f.publish("secret2")
		assert.Equal(t, []string{"+secret1#1", "+secret2#1"}, cleared.news())
		assert.Equal(t, []string{"=open#1"}, plain.news())
	})
}

func TestOtherExtensionsSeeAQueueForWhatItIs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		guard := pubsub.Extension{Name: "guard", PublishFields: []pubsub.Field{{Var: "veto"}}, Check: func(_ *pubsub.Tx, c *pubsub.Change) error {
			if c.Options.Has("veto") {
				return wire.NewError(wire.Cancel, wire.NotAllowed, "")
			}
			return nil
		}}
		f := newFixture(t, nil, queue.Policy{}, queue.Extension(), guard)
		holder, other := f.hand("holder", 1), f.hand("other", 1)
		f.publish("a")
		veto := wire.New(wire.NSPubSub, "publish-options").Add((&wire.Form{Type: wire.FormSubmit, Fields: []wire.Field{wire.TextField("veto", "1")}}).Element())
		require.ErrorIs(t, holder.With(veto).Retract(t.Context(), "a"), wire.NotAllowed)

		key := pubsub.NodeKey{Service: f.Address, Node: "jobs"}
		require.NoError(t, f.Service().Update(t.Context(), key, func(tx *pubsub.Tx) error {
			it, _ := tx.Item("a")
			assert.Equal(t, pubsub.Traits{Filtered: true, Selective: true, Keeps: true}, tx.Traits())
			assert.Zero(t, tx.Node("plain").Traits())
			assert.True(t, tx.Visible(holder.Client().Self(), it))
			assert.False(t, tx.Visible(other.Client().Self(), it))
			return tx.Change(&pubsub.Change{Kind: pubsub.Retract, Items: []pubsub.Item{it}})
		}))
		assert.Equal(t, []string{"+a#1", "-a#1"}, holder.news(), "a retract event would confirm a delete that was not the holder's")
		assert.Equal(t, queue.Stats{Workers: 2}, f.stats())
	})
}

func TestChangesMadeWithoutTheExtension(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		ctx, f := t.Context(), newFixture(t, store, queue.Policy{})
		stays, leaves := f.hand("stays", 3), f.hand("leaves", 1)
		f.publish("kept", "abandoned", "retracted", "replaced", "waiting")

		f.Restart(pubsub.Extension{Name: "none"})
		require.NoError(t, f.Node.Retract(ctx, "retracted"))
		require.NoError(t, leaves.Unsubscribe(ctx))
		f.publish("replaced", "new")
		time.Sleep(time.Hour) // the wake-up for the locks comes and goes
		stays.news()
		leaves.news()

		f.Restart(queue.Extension())
		f.stats() // any request will do
		assert.Equal(t, queue.Stats{Waiting: 2, Locked: 3, Workers: 1}, f.stats())
		assert.Equal(t, []string{"-replaced#1", "-retracted#1", "-kept#1", "+kept#2", "+abandoned#2", "+waiting#1"}, stays.news())
		assert.Equal(t, []string{"-abandoned#1"}, leaves.news())
	})
}

func TestSettingsMadeWithoutTheExtensionLoseNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, nil, queue.Policy{})
		f.publish("a")
		f.Restart(pubsub.Extension{Name: "none"})
		require.ErrorIs(t, f.Node.Configure(t.Context(), wire.IntField("pubsub#item_expire", 10)), wire.NotAcceptable)
		require.NoError(t, f.Node.Configure(t.Context(), wire.BoolField("pubsub#deliver_payloads", false)))
		f.Restart(queue.Extension())
		time.Sleep(11 * time.Second)
		st, err := f.hand("w", 1).listener.Next(t.Context())
		require.NoError(t, err)
		notices, err := queue.DecodeNotices(st)
		require.NoError(t, err)
		require.Len(t, notices, 1)
		assert.Equal(t, "a", notices[0].Item.Payload.Text())
	})
}

func TestManager(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		small := pubsub.WithLimits(pubsub.Limits{PayloadSize: 1 << 10, ResultSize: 33 << 10})
		ctx, f := t.Context(), newFixture(t, store, queue.Policy{MaxAttempts: 1}, queue.Extension(), small)
		ids := numbered(strings.Repeat("x", 400), 100) // several pages
		// The owner works too, so that a plain unlock or retract would be taken for a late one.
		w := f.hand("owner", 100)
		for chunk := range slices.Chunk(ids, 20) {
			f.publish(chunk...)
		}
		require.ErrorIs(t, w.ask(queue.Cancel, ids[0]), wire.Conflict)
		require.NoError(t, w.Unsubscribe(ctx))
		require.NoError(t, w.ask(queue.Unlock, ids...))
		require.ErrorIs(t, w.ask(queue.Retract, ids[0]), wire.UnexpectedRequest)
		require.ErrorIs(t, f.hand("other", 1).ask(queue.Revive, ids[0]), wire.Forbidden)

		m, listed := queue.Manager{Node: w.Node}, []string(nil)
		for job, err := range m.Parked(ctx) {
			require.NoError(t, err)
			assert.Equal(t, job.ID, job.Payload.Text())
			assert.Equal(t, 1, job.Attempts)
			assert.Equal(t, w.Client().Self(), job.Worker)
			if listed = append(listed, job.ID); len(listed) <= 90 {
				require.NoError(t, m.Cancel(ctx, job.ID))
			}
		}
		assert.Equal(t, ids, listed)
		require.NoError(t, m.Revive(ctx, ids[90:94]...))
		assert.Equal(t, queue.Stats{Waiting: 3, Locked: 1, Parked: 6, Workers: 1}, f.stats())

		require.NoError(t, f.Node.Configure(ctx, wire.BoolField(queue.FieldQueue, false)))
		_, err := m.Stats(ctx)
		require.ErrorIs(t, err, queue.ErrNotQueue)
	})
}

func TestBotsRefuseAServiceWithoutQueues(t *testing.T) {
	h := pubsubtest.New(t, nil)
	m := queue.Manager{Node: h.Client("owner@example.org/desk").Node(h.Address, "jobs")}
	require.ErrorIs(t, m.Create(t.Context(), queue.Policy{}), errors.ErrUnsupported)
	w := queue.Worker{Node: m.Node, Handle: takes(0, nil)}
	require.ErrorIs(t, w.Run(t.Context()), errors.ErrUnsupported)
}
