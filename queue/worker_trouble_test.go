package queue_test

import (
	"context"
	"log/slog"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// unfederated is a link through a server that takes a component which is down for a
// remote domain, and refuses to route there.
type unfederated struct {
	*pubsubtest.Link
	says wire.Condition
}

func (u unfederated) Receive(ctx context.Context) (wire.Stanza, error) {
	st, err := u.Link.Receive(ctx)
	if e := st.Err(); e != nil && e.Condition == wire.RemoteServerTimeout {
		st = wire.Stanza{Kind: wire.IQ, ID: st.ID, From: st.To, To: st.From}.Refuse(wire.NewError(wire.Auth, u.says, ""))
	}
	return st, err
}

func TestWorkerRidesOutAnOutageThatLooksLikeARefusal(t *testing.T) {
	for _, says := range []wire.Condition{wire.Forbidden, wire.NotAllowed, wire.PolicyViolation} {
		t.Run(string(says), func(t *testing.T) {
			workerTest(t, queue.Policy{LockTimeout: 3 * time.Minute}, func(f fixture) {
				const self = "w@example.org/x"
				jid, err := wire.ParseJID(self)
				require.NoError(f.t, err)
				c := client.New(unfederated{f.Link(self), says}, jid)
				f.t.Cleanup(c.Close)
				outage := func(d time.Duration) { synctest.Wait(); f.Stop(); time.Sleep(d); f.Restart() }

				f.Stop()
				w := f.startOn(c, queue.Worker{Handle: takes(2*time.Minute, nil)})
				f.Restart()
				time.Sleep(time.Second)
				f.publish("a")
				outage(70 * time.Second) // over an extension, and renewals of the subscription
				time.Sleep(45 * time.Second)
				outage(10 * time.Second) // over the delete
				time.Sleep(10 * time.Second)
				assert.Equal(f.t, []string{"commit a#1"}, w.outcomes())
				assert.ErrorIs(f.t, w.stop(), context.Canceled)
			})
		})
	}
}

func TestWorkerRefusesToShareItsConnectionAndNode(t *testing.T) {
	workerTest(t, queue.Policy{}, func(f fixture) {
		first := f.start("w", queue.Worker{Handle: takes(time.Second, nil)})
		second := f.startOn(first.Client(), queue.Worker{Handle: takes(time.Second, nil)})
		f.publish("a")
		time.Sleep(time.Minute)
		require.ErrorContains(f.t, second.stop(), "Concurrency")
		assert.Empty(f.t, second.outcomes())
		assert.Equal(f.t, []string{"commit a#1"}, first.outcomes())

		other := queue.Manager{Node: first.Client().Node(f.Address, "other")}
		require.NoError(f.t, other.Create(f.t.Context(), queue.Policy{}))
		ctx, cancel := context.WithTimeout(f.t.Context(), time.Second)
		defer cancel()
		beside := queue.Worker{Node: other.Node, Handle: takes(0, nil), Logger: slog.New(slog.DiscardHandler)}
		require.ErrorIs(f.t, beside.Run(ctx), context.DeadlineExceeded)

		require.ErrorIs(f.t, first.stop(), context.Canceled)
		third := f.startOn(first.Client(), queue.Worker{Handle: takes(0, nil)})
		f.publish("b")
		assert.Equal(f.t, []string{"commit b#1"}, third.outcomes())
	})
}

func TestWorkerStopsWhenDenied(t *testing.T) {
	workerTest(t, queue.Policy{}, func(f fixture) {
		ctx := f.t.Context()
		require.NoError(f.t, f.Node.Configure(ctx, wire.TextField("pubsub#access_model", "authorize")))
		w := f.start("w", queue.Worker{Handle: takes(0, nil)})
		time.Sleep(time.Minute)
		require.NoError(f.t, f.Node.Approve(ctx, client.Subscription{Node: "jobs", JID: w.Client().Self()}, false))
		require.ErrorIs(f.t, w.stop(), wire.NotAuthorized)
	})
}

func TestWorkerKeepsItsReasonWhenCancelledDuringGrace(t *testing.T) {
	workerTest(t, queue.Policy{}, func(f fixture) {
		w := f.start("w", queue.Worker{Grace: time.Hour, Handle: func(context.Context, *queue.Job) error {
			time.Sleep(time.Minute)
			return nil
		}})
		f.publish("a")
		synctest.Wait()
		began := time.Now()
		require.NoError(f.t, f.Node.Delete(f.t.Context()))
		require.ErrorIs(f.t, w.stop(), wire.ItemNotFound)
		assert.Equal(f.t, time.Minute, time.Since(began), "it was cancelled while the handler ran")
	})
}

// A test's FailNow in a handler ends its goroutine in this way.
func TestWorkerUnlocksWhenAHandlerExitsItsGoroutine(t *testing.T) {
	workerTest(t, queue.Policy{}, func(f fixture) {
		w := f.start("w", queue.Worker{Handle: func(_ context.Context, job *queue.Job) error {
			if job.Attempt == 1 {
				runtime.Goexit()
			}
			job.OnCommit(runtime.Goexit)
			return nil
		}})
		f.publish("a")
		assert.Equal(f.t, []string{"abort a#1", "commit a#2"}, w.outcomes())
		assert.ErrorIs(f.t, w.stop(), context.Canceled)
	})
}

// A server that resumes a stream may send again what it cannot tell has arrived.
func TestWorkerIgnoresARepeatOfAFinishedDelivery(t *testing.T) {
	workerTest(t, queue.Policy{}, func(f fixture) {
		ctx, w := f.t.Context(), f.start("w", queue.Worker{Handle: takes(0, nil)})
		messages := w.Client().Listen(client.Filter{From: f.Address})
		f.publish("a")
		for range 2 { // the delivery and the retract event
			st, err := messages.Next(ctx)
			require.NoError(f.t, err)
			synctest.Wait()
			require.NoError(f.t, f.Service().Send(ctx, st))
		}
		time.Sleep(time.Minute)
		assert.Equal(f.t, []string{"commit a#1"}, w.outcomes())
		f.publish("a")
		assert.Equal(f.t, []string{"commit a#1", "commit a#1"}, w.outcomes(), "a new job with that id is no repeat")
	})
}
