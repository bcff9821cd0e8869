package queue_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// running is a Worker under test, with a log of what became of its jobs.
type running struct {
	*pubsubtest.Link
	stop func() error // returns Run's error

	mu  sync.Mutex
	log []string
}

func (r *running) note(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.log = append(r.log, fmt.Sprintf(format, args...))
}

func (r *running) outcomes() []string {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.log)
}

func (f fixture) start(user string, w queue.Worker) *running {
	link := f.Link(user + "@example.org/x")
	r := f.startOn(link.Client(), w)
	r.Link = link
	return r
}

func (f fixture) startOn(c *client.Client, w queue.Worker) *running {
	r, handle := &running{}, w.Handle
	w.Node, w.Logger = c.Node(f.Address, "jobs"), slog.New(slog.DiscardHandler)
	w.Handle = func(ctx context.Context, job *queue.Job) error {
		job.OnCommit(func() { r.note("commit %s#%d", job.ID, job.Attempt) })
		job.OnAbort(func() { r.note("abort %s#%d", job.ID, job.Attempt) })
		return handle(ctx, job)
	}
	ctx, cancel := context.WithCancel(f.t.Context())
	done := make(chan error, 1)
	go func() { done <- w.Run(ctx) }()
	synctest.Wait()
	r.stop = sync.OnceValue(func() error {
		synctest.Wait()
		cancel()
		return <-done
	})
	f.t.Cleanup(func() { _ = r.stop() })
	return r
}

// takes is a handler that needs some time, and reports why it was interrupted.
func takes(d time.Duration, interrupted chan<- error) func(context.Context, *queue.Job) error {
	return func(ctx context.Context, _ *queue.Job) error {
		select {
		case <-time.After(d):
			return nil
		case <-ctx.Done():
			select {
			case interrupted <- context.Cause(ctx):
			default:
			}
			return ctx.Err()
		}
	}
}

// await gives up in time: a worker's timers would keep virtual time running for ever.
func await(interrupted <-chan error) error {
	select {
	case err := <-interrupted:
		return err
	case <-time.After(time.Minute):
		return nil
	}
}

func workerTest(t *testing.T, p queue.Policy, test func(f fixture)) {
	synctest.Test(t, func(t *testing.T) { test(newFixture(t, nil, p)) })
}

func isMessage(st wire.Stanza) bool { return st.Kind == wire.Message }
func isResult(st wire.Stanza) bool  { return st.Type == wire.TypeResult }

func TestWorkerDeletesOnNilAndUnlocksOnErrorOrPanic(t *testing.T) {
	workerTest(t, queue.Policy{}, func(f fixture) {
		w := f.start("w", queue.Worker{Handle: func(_ context.Context, job *queue.Job) error {
			switch job.Attempt {
			case 1:
				return errors.New("not yet")
			case 2:
				panic("nor now")
			}
			job.OnCommit(func() { panic("and this is survived too") })
			return nil
		}})
		f.publish("a")
		assert.Equal(t, []string{"abort a#1", "abort a#2", "commit a#3"}, w.outcomes())
		assert.Equal(t, queue.Stats{Workers: 1}, f.stats())
		assert.ErrorIs(t, w.stop(), context.Canceled)
	})
}

func TestWorkerBoundsItsConcurrencyEvenAfterLosingLocks(t *testing.T) {
	workerTest(t, queue.Policy{}, func(f fixture) {
		var now atomic.Int32
		w := f.start("w", queue.Worker{Concurrency: 3, Handle: func(context.Context, *queue.Job) error {
			assert.LessOrEqual(t, now.Add(1), int32(3))
			time.Sleep(time.Minute) // deaf to its context
			now.Add(-1)
			return nil
		}})
		f.publish("a", "b", "c", "d")
		synctest.Wait()
		assert.Equal(t, int32(3), now.Load())
		require.NoError(t, f.Node.Purge(f.t.Context()))
		f.publish("e", "f")
		time.Sleep(2 * time.Minute)
		assert.ElementsMatch(t, []string{"abort a#1", "abort b#1", "abort c#1", "commit e#1", "commit f#1"}, w.outcomes())
	})
}

func TestWorkerExtendsTheLock(t *testing.T) {
	workerTest(t, queue.Policy{LockTimeout: 3 * time.Second}, func(f fixture) {
		w := f.start("w", queue.Worker{Handle: takes(time.Minute, nil)})
		f.publish("a")
		rival := f.hand("rival", 1)
		time.Sleep(10*time.Second + 900*time.Millisecond)
		f.Stop() // an extension fails, and is tried again
		time.Sleep(500 * time.Millisecond)
		f.Restart()
		time.Sleep(time.Minute)
		assert.Equal(t, []string{"commit a#1"}, w.outcomes())
		assert.Empty(t, rival.news())
	})
}

func TestWorkerCancelsTheHandlerWhenTheLockIsLost(t *testing.T) {
	for name, c := range map[string]struct {
		lose   func(fixture, *running)
		within time.Duration
	}{
		"told by an event": {func(f fixture, _ *running) { require.NoError(t, f.Node.Purge(f.t.Context())) }, 0},
		"told by a refused extension": {func(f fixture, w *running) {
			w.SetFaults(pubsubtest.Faults{Drop: 1, Only: isMessage})
			require.NoError(t, f.Node.Purge(f.t.Context()))
		}, 10 * time.Second},
		"cut off":     {func(_ fixture, w *running) { w.SetFaults(pubsubtest.Faults{Drop: 1}) }, queue.DefaultLockTimeout},
		"reconnected": {func(_ fixture, w *running) { w.Disconnect(); synctest.Wait(); w.Reconnect() }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			workerTest(t, queue.Policy{MaxAttempts: 1}, func(f fixture) {
				interrupted := make(chan error, 1)
				w := f.start("w", queue.Worker{Handle: takes(time.Hour, interrupted)})
				f.publish("a")
				synctest.Wait()
				began := time.Now()
				c.lose(f, w)
				require.ErrorIs(t, await(interrupted), queue.ErrLockLost)
				assert.Equal(t, c.within, time.Since(began))
				assert.Equal(t, []string{"abort a#1"}, w.outcomes())
			})
		})
	}
}

func TestWorkerCommitsOnlyAConfirmedDelete(t *testing.T) {
	var requests atomic.Int32
	for name, c := range map[string]struct {
		lost func(wire.Stanza) bool
		want string
	}{
		"result lost":        {isResult, "commit a#1"},
		"event lost":         {isMessage, "commit a#1"},
		"first request lost": {func(st wire.Stanza) bool { return st.IsRequest() && requests.Add(1) == 1 }, "commit a#1"},
		"both lost":          {func(st wire.Stanza) bool { return isResult(st) || isMessage(st) }, "abort a#1"},
	} {
		t.Run(name, func(t *testing.T) {
			workerTest(t, queue.Policy{}, func(f fixture) {
				w := f.start("w", queue.Worker{Handle: takes(time.Second, nil)})
				f.publish("a")
				synctest.Wait()
				w.SetFaults(pubsubtest.Faults{Drop: 1, Only: c.lost})
				time.Sleep(20 * time.Second)
				assert.Equal(t, []string{c.want}, w.outcomes())
				assert.Equal(t, queue.Stats{Workers: 1}, f.stats())
			})
		})
	}
}

func TestWorkerSubscribesAgain(t *testing.T) {
	workerTest(t, queue.Policy{}, func(f fixture) {
		f.Stop()
		w := f.start("w", queue.Worker{Handle: takes(0, nil)})
		f.Restart()
		time.Sleep(time.Second)
		assert.Equal(t, 1, f.stats().Workers, "once the service is up")
		for range 2 { // the second time shows that presence was sent again
			w.Disconnect()
			assert.Zero(t, f.stats().Workers)
			w.Reconnect()
			assert.Equal(t, 1, f.stats().Workers)
		}
		late := wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable, From: w.Client().Self(), To: f.Address}
		require.NoError(t, f.Service().Handle(f.t.Context(), late))
		f.publish("a")
		assert.Empty(t, w.outcomes())
		time.Sleep(30 * time.Second)
		assert.Equal(t, []string{"commit a#1"}, w.outcomes())
	})
}

func TestWorkerUnsubscribesThenUnlocks(t *testing.T) {
	workerTest(t, queue.Policy{MaxAttempts: 2}, func(f fixture) {
		interrupted := make(chan error, 1)
		w := f.start("w", queue.Worker{Concurrency: 2, Grace: time.Minute, Handle: func(ctx context.Context, job *queue.Job) error {
			return takes(map[string]time.Duration{"short": 45 * time.Second, "long": time.Hour}[job.ID], interrupted)(ctx, job)
		}})
		f.publish("short", "long", "untouched")
		began := time.Now()
		require.ErrorIs(t, w.stop(), context.Canceled)
		assert.Equal(t, time.Minute, time.Since(began))
		require.ErrorIs(t, await(interrupted), queue.ErrShutdown)
		assert.Equal(t, []string{"commit short#1", "abort long#1"}, w.outcomes())
		assert.Equal(t, []string{"+long#2", "+untouched#1"}, f.hand("next", 5).news())
	})
}

func TestWorkerStopsWhenRefusedForGood(t *testing.T) {
	for name, c := range map[string]struct {
		cause func(context.Context, fixture, *running) error
		want  error
	}{
		"node deleted": {func(ctx context.Context, f fixture, _ *running) error { return f.Node.Delete(ctx) }, wire.ItemNotFound},
		"banned": {func(ctx context.Context, f fixture, w *running) error {
			return f.Node.SetAffiliation(ctx, w.Client().Self().Bare(), "outcast")
		}, wire.Forbidden},
		"no longer a queue": {func(ctx context.Context, f fixture, _ *running) error {
			defer f.publish("a")
			return f.Node.Configure(ctx, wire.BoolField(queue.FieldQueue, false))
		}, queue.ErrNotQueue},
	} {
		t.Run(name, func(t *testing.T) {
			workerTest(t, queue.Policy{}, func(f fixture) {
				w := f.start("w", queue.Worker{Handle: takes(0, nil)})
				require.NoError(t, c.cause(f.t.Context(), f, w))
				require.ErrorIs(t, w.stop(), c.want)
				assert.Empty(t, w.outcomes())
			})
		})
	}
}

func TestWorkerWaitsForApproval(t *testing.T) {
	workerTest(t, queue.Policy{}, func(f fixture) {
		ctx := f.t.Context()
		require.NoError(t, f.Node.Configure(ctx, wire.TextField("pubsub#access_model", "authorize")))
		f.publish("a")
		w := f.start("w", queue.Worker{Handle: takes(0, nil)})
		time.Sleep(2 * time.Minute)
		assert.Empty(t, w.outcomes())
		require.NoError(t, f.Node.SetSubscription(ctx, w.Client().Self(), "subscribed"))
		time.Sleep(time.Second)
		assert.Equal(t, []string{"commit a#1"}, w.outcomes())
	})
}

func TestWorkerIgnoresJobsForItsBareJID(t *testing.T) {
	workerTest(t, queue.Policy{}, func(f fixture) {
		sibling := f.Client("w@example.org/y").Node(f.Address, "jobs")
		_, err := sibling.SubscribeAs(f.t.Context(), sibling.Client().Self().Bare(), wire.IntField(queue.FieldRequests, 1))
		require.NoError(t, err)
		w := f.start("w", queue.Worker{Handle: takes(0, nil)})
		f.publish("theirs", "ours")
		time.Sleep(time.Second)
		assert.Equal(t, []string{"commit ours#1"}, w.outcomes())
	})
}

// The service here advertises only the XEP's feature, and the test plays its events.
func TestWorkerOnAServiceWithOnlyTheXEP(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := pubsubtest.New(t, nil, pubsub.Extension{Name: "plain", Features: []string{queue.NS}})
		f := fixture{h, queue.Manager{Node: h.Client("w@example.org/desk").Node(h.Address, "jobs")}, t}
		require.NoError(t, f.Node.Create(t.Context(), wire.TextField("pubsub#send_last_published_item", "never")))
		interrupted := make(chan error, 1)
		w := f.start("w", queue.Worker{Concurrency: 2, Handle: takes(time.Hour, interrupted)})
		f.publish("a", "b")
		synctest.Wait()
		unlock := queue.Notice{Kind: queue.Unlocked, Node: "jobs", Item: task("a")}
		require.NoError(t, h.Service().Send(t.Context(), wire.Stanza{Kind: wire.Message, From: h.Address, To: w.Client().Self(), Payload: unlock.Payload()}))
		require.ErrorIs(t, await(interrupted), queue.ErrLockLost)
		time.Sleep(time.Hour)
		assert.Equal(t, []string{"abort a#0", "commit b#0"}, w.outcomes())
	})
}

func TestWorkersOnBadLinks(t *testing.T) {
	for name, faults := range map[string]pubsubtest.Faults{
		"reordered and repeated": {Reorder: 0.5, Duplicate: 0.1, Delay: time.Millisecond},
		"lossy":                  {Reorder: 0.5, Duplicate: 0.1, Drop: 0.05},
	} {
		t.Run(name, func(t *testing.T) {
			workerTest(t, queue.Policy{LockTimeout: 3 * time.Second}, func(f fixture) {
				var mu sync.Mutex
				done, commits := map[string]bool{}, map[string]int{}
				for i, user := range numbered("w", 4) {
					faults.Seed = uint64(i)
					f.start(user, queue.Worker{Concurrency: 3, Handle: func(ctx context.Context, job *queue.Job) error {
						if job.Attempt == 1 && job.ID[len(job.ID)-1] < '3' {
							return errors.New("not yet")
						}
						job.OnCommit(func() { mu.Lock(); commits[job.ID]++; mu.Unlock() })
						err := takes(time.Duration(job.ID[len(job.ID)-1]-'0')*500*time.Millisecond, nil)(ctx, job)
						mu.Lock()
						defer mu.Unlock()
						done[job.ID] = done[job.ID] || err == nil
						return err
					}}).SetFaults(faults)
				}
				ids := numbered("", 300)
				f.publish(ids...)
				time.Sleep(5 * time.Minute)
				assert.Equal(t, queue.Stats{Workers: 4}, f.stats())
				mu.Lock()
				defer mu.Unlock()
				for _, id := range ids {
					assert.True(t, done[id], "job %s was deleted undone", id)
					assert.LessOrEqual(t, commits[id], 1, "job %s", id)
				}
				if faults.Drop == 0 {
					assert.Len(t, commits, len(ids))
				}
			})
		})
	}
}
