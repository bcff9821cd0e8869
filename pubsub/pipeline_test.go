package pubsub_test

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// slowStore is a real store whose updates take a second each, and can be made to
// fail at the commit.
type slowStore struct {
	pubsub.Store
	parallel int
	updates  atomic.Int64
	failing  atomic.Bool
}

func (s *slowStore) Info() pubsub.StoreInfo { return pubsub.StoreInfo{Parallel: s.parallel} }

func (s *slowStore) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	s.updates.Add(1)
	select {
	case <-time.After(time.Second):
	case <-ctx.Done():
		return ctx.Err()
	}
	return s.Store.Update(ctx, keys, func(tx pubsub.StoreTx) error {
		if err := fn(tx); err != nil || !s.failing.Load() {
			return err
		}
		return errors.New("disk full")
	})
}

func outcomes(sent []wire.Stanza) (lines []string) {
	for _, st := range sent {
		if st.Kind == wire.IQ {
			lines = append(lines, st.ID+" "+outcome(st))
		}
	}
	return lines
}

func TestWaitingRequestsShareACommit(t *testing.T) {
	teststore.Each(t, func(t *testing.T, real pubsub.Store) {
		store := &slowStore{Store: real}
		r := newRig(t, store)
		for _, node := range []string{"0", "1", "2", "3"} {
			r.set(alice, create(node))
		}
		store.updates.Store(0)
		start := time.Now()
		r.postIQ(alice, "set", "first", publish("0", "first", ""))
		synctest.Wait()
		assert.EqualValues(t, 1, store.updates.Load(), "a lone request starts at once")
		for i := range 200 {
			r.postIQ(alice, "set", "later", publish(strconv.Itoa(i%4), strconv.Itoa(i), ""))
		}
		synctest.Wait()
		r.mu.Lock()
		assert.Empty(t, r.sent, "nothing is sent before its commit")
		r.mu.Unlock()

		assert.Len(t, r.take(), 201)
		assert.EqualValues(t, 2, store.updates.Load())
		assert.Equal(t, 2*time.Second, time.Since(start))
	})
}

func TestSendersKeepTheirOrderWhileNodesRunInParallel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, &slowStore{Store: memory.New(), parallel: 4})
		r.set(alice, create("a", "publish_model=open"))
		r.set(alice, create("b", "publish_model=open"))
		r.set(alice, create("c", "publish_model=open"))
		step := func(from, id, node string) {
			r.postIQ(from, "set", id, publish(node, id, ""))
			time.Sleep(time.Millisecond)
		}
		start := time.Now()
		step(alice, "alice1", "a")
		step(alice, "alice2", "b") // waits for alice1
		step(bob, "bob1", "c")     // waits for nobody
		step(carol, "carol1", "b") // waits for alice2, or shares its commit
		assert.Equal(t, []string{"alice1 ok", "bob1 ok", "alice2 ok", "carol1 ok"}, outcomes(r.take()))
		assert.Equal(t, 2*time.Second, time.Since(start))
	})
}

// saboteur fails requests after they have written, by the id of their item.
func saboteur() pubsub.Extension {
	return pubsub.Extension{Name: "saboteur", Apply: func(tx *pubsub.Tx, c *pubsub.Change) error {
		if c.Kind != pubsub.Publish {
			return nil
		}
		tx.Space("saboteur").Put(c.Items[0].ID, "seen")
		switch c.Items[0].ID {
		case "refuse":
			return wire.NewError(wire.Cancel, wire.NotAllowed, "no")
		case "fail":
			return errors.New("a secret")
		case "panic":
			panic("a secret")
		}
		return nil
	}}
}

func TestLateFailureUndoesOnlyItsOwnRequest(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, &slowStore{Store: store}, saboteur())
		r.set(alice, create("n"))
		r.set(bob, subscribe("n", bob))
		start := r.revision("n")
		for _, id := range []string{"a", "b", "refuse", "c", "panic", "fail", "d"} {
			r.postIQ(alice, "set", id, publish("n", id, ""))
		}
		sent := r.take()
		assert.Equal(t, []string{
			"a ok", "b ok", "refuse not-allowed", "c ok", "panic internal-server-error", "fail internal-server-error", "d ok",
		}, outcomes(sent))
		assert.Len(t, sent, 7+4, "one event for each that succeeded")
		for _, st := range sent {
			assert.NotContains(t, st.String(), "secret")
		}
		assert.Equal(t, []string{"a", "b", "c", "d"}, r.ids("n"))
		assert.Equal(t, start+4, r.revision("n"))
		r.view("n", func(tx *pubsub.Tx) {
			var seen []string
			for key := range tx.Space("saboteur").Scan(pubsub.RecordQuery{}) {
				seen = append(seen, key)
			}
			assert.Equal(t, []string{"a", "b", "c", "d"}, seen)
		})
	})
}

func TestFailingStoreGivesWaitAndRecovers(t *testing.T) {
	teststore.Each(t, func(t *testing.T, real pubsub.Store) {
		store := &slowStore{Store: real}
		r := newRig(t, store)
		r.set(alice, create("n"))
		r.set(bob, subscribe("n", bob))

		store.failing.Store(true)
		r.postIQ(alice, "set", "1", publish("n", "lost", ""))
		r.postIQ(carol, "set", "2", subscribe("n", carol))
		r.postIQ(alice, "set", "3", publish("n", "lost", ""))
		r.postIQ(bob, "get", "4", fetch("n"))
		sent := r.take()
		require.Len(t, sent, 4, "no event")
		// The read may go round the slow updates.
		slices.SortFunc(sent, func(a, b wire.Stanza) int { return strings.Compare(a.ID, b.ID) })
		for _, st := range sent[:3] {
			assert.Equal(t, wire.Wait, st.Err().Type)
		}
		assert.Empty(t, itemIDs(r.succeeded(sent[3])), "a read still works, and sees nothing that was rolled back")

		store.failing.Store(false)
		r.set(alice, publish("n", "kept", ""))
		assert.Equal(t, []string{bob + " publish kept"}, r.events(), "no cache remembers carol")
	})
}

func TestOverloadBlocksHandle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		var answered atomic.Int64
		s, err := pubsub.New(memory.New(), func(_ context.Context, stanzas []wire.Stanza) error {
			<-release
			answered.Add(int64(len(stanzas)))
			return nil
		})
		require.NoError(t, err)
		st, err := wire.ParseStanza(`<iq type='set' id='1' from='` + alice + `' to='` + service + `'>` + publish("n", "a", "") + `</iq>`)
		require.NoError(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		var accepted int64
		for accepted <= 1024 && s.Handle(ctx, st) == nil {
			accepted++
		}
		assert.EqualValues(t, 1024, accepted)

		close(release)
		require.NoError(t, s.Close(t.Context()))
		assert.Equal(t, accepted, answered.Load(), "Close finishes what was accepted")
		require.ErrorIs(t, s.Handle(t.Context(), st), pubsub.ErrClosed)
		require.ErrorIs(t, s.Send(t.Context(), st), pubsub.ErrClosed)
	})
}

func TestCloseGivesUpAtItsDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, &slowStore{Store: memory.New()})
		r.postIQ(alice, "set", "1", publish("n", "a", ""))
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		start := time.Now()
		require.ErrorIs(t, r.Close(ctx), context.DeadlineExceeded)
		assert.Equal(t, time.Millisecond, time.Since(start))
	})
}

func TestWideFanOutYieldsToOtherNodes(t *testing.T) {
	const subscribers = 10_000
	synctest.Test(t, func(t *testing.T) {
		store := memory.New()
		r := newRig(t, store)
		r.set(alice, create("wide"))
		r.set(alice, create("other"))
		for i := range subscribers {
			r.postIQ(subscriber(i), "set", "s", subscribe("wide", subscriber(i)))
		}
		r.close()

		r = &rig{tb: t, to: service}
		var err error
		r.Service, err = pubsub.New(store, func(ctx context.Context, stanzas []wire.Stanza) error {
			time.Sleep(time.Second)
			return r.collect(ctx, stanzas)
		})
		require.NoError(t, err)
		defer r.close()
		r.postIQ(alice, "set", "first", publish("wide", "1", ""))
		r.postIQ(alice, "set", "other", publish("other", "1", ""))
		r.postIQ(alice, "set", "second", publish("wide", "2", ""))

		sent := r.take()
		require.Len(t, sent, 2*subscribers+3)
		at := func(id string) int { return slices.IndexFunc(sent, func(st wire.Stanza) bool { return st.ID == id }) }
		assert.Zero(t, at("first"))
		assert.Less(t, at("other"), subscribers/2)
		assert.Equal(t, subscribers+2, at("second"), "the node's own next request waits")
		ids := map[string]bool{}
		for _, st := range sent {
			ids[st.ID] = true
		}
		assert.Len(t, ids, len(sent), "every message has its own id")
	})
}

func TestSendsDoNotOverlap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, began := &rig{tb: t, to: service}, time.Now()
		var err error
		r.Service, err = pubsub.New(memory.New(), func(ctx context.Context, stanzas []wire.Stanza) error {
			time.Sleep(time.Second)
			return r.collect(ctx, stanzas)
		})
		require.NoError(t, err)
		defer r.close()
		for range 3 {
			go func() { assert.NoError(t, r.Send(t.Context(), wire.Stanza{Kind: wire.Message})) }()
		}
		r.postIQ(alice, "set", "c", create("n"))
		synctest.Wait()

		assert.Len(t, r.take(), 4)
		assert.Equal(t, 4*time.Second, time.Since(began))
	})
}

func TestObserver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var requests []string
		var commits, sent int
		r := newRig(t, &slowStore{Store: memory.New()}, pubsub.WithObserver(pubsub.Observer{
			Request: func(op string, outcome wire.Condition, took time.Duration) {
				requests = append(requests, op+" "+string(outcome)+" "+took.String())
			},
			Commit: func(n int, _ time.Duration, _ error) { commits += n },
			Sent:   func(n int, _ error) { sent += n },
		}))
		r.set(alice, create("n"))
		r.ask(alice, "get", fetch("missing"))
		r.ask(alice, "get", `<made-up xmlns='urn:example:x'/>`)
		assert.Equal(t, []string{"create  1s", "items item-not-found 0s", "iq service-unavailable 0s"}, requests)
		assert.Equal(t, []int{1, 3}, []int{commits, sent})
	})
}
