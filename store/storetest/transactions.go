package storetest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pubsubx/pubsubx/pubsub"
)

var errAbort = errors.New("storetest: abort")

// wreck makes every kind of write, across three nodes, and then calls end. Nothing
// of it may remain.
func (s *suite) wreck(end func(update func(last func() error) error)) {
	s.seed(keyA, keyB)
	a, b := s.dump(keyA), s.dump(keyB)
	due, _ := s.due(all)
	calls := 0
	end(func(last func() error) error {
		return s.store.Update(s.t.Context(), []pubsub.NodeKey{keyA, keyB, keyC}, func(tx pubsub.StoreTx) error {
			calls++
			n := s.open(tx, keyA)
			n.put(item("1", 3), item("3", 4))
			s.NoError(n.DeleteItem("2"))
			s.NoError(n.ClearItems())
			n.put(item("2", 5))
			s.NoError(n.PutRecord("s", pubsub.Record{Key: "k1", Value: "changed"}))
			n.putRecords("t", "k")
			s.NoError(n.DeleteRecords("s", "", ""))
			n.set(pubsub.State{Revision: 5, Due: tx.Now().Add(-time.Hour)})
			n.dump() // in case the store holds writes back

			n = s.open(tx, keyB)
			s.NoError(n.Drop())
			n.set(pubsub.State{Revision: 6})

			n = s.open(tx, keyC)
			n.set(pubsub.State{Revision: 7, Due: tx.Now().Add(-time.Hour)})
			n.put(item("1", 7))
			return last()
		})
	})
	s.Equal(1, calls, "the function is called once")
	s.update(keyC, func(node) {}) // the locks are free, and no write is carried over
	s.Equal(a, s.dump(keyA))
	s.Equal(b, s.dump(keyB))
	s.Zero(s.dump(keyC))
	s.Equal([]pubsub.NodeKey{keyA, keyB}, s.keys())
	stillDue, _ := s.due(all)
	s.ElementsMatch(due, stillDue)
}

func testRollback(s *suite) {
	s.wreck(func(update func(func() error) error) {
		s.ErrorIs(update(func() error { return errAbort }), errAbort)
	})
	s.ErrorIs(s.store.View(s.t.Context(), func(pubsub.StoreTx) error { return errAbort }), errAbort)
}

func testPanic(s *suite) {
	// A store may pass the panic on or return it as an error.
	caught := func(fn func() error) (err error) {
		defer func() {
			if p := recover(); p != nil {
				err = fmt.Errorf("panic: %v", p)
			}
		}()
		return fn()
	}
	s.wreck(func(update func(func() error) error) {
		s.Error(caught(func() error { return update(func() error { panic(errAbort) }) }))
	})
	for range 50 { // enough to drain a pool that leaks
		s.Error(caught(func() error {
			return s.store.View(s.t.Context(), func(pubsub.StoreTx) error { panic(errAbort) })
		}))
	}
	s.seed(keyC)
}

func testReadOnly(s *suite) {
	s.seed(keyA)
	want := s.dump(keyA)
	for name, write := range map[string]func(pubsub.Node) error{
		"SetState":      func(n pubsub.Node) error { return n.SetState(pubsub.State{}) },
		"Drop":          pubsub.Node.Drop,
		"PutItem":       func(n pubsub.Node) error { return n.PutItem(item("3", 3)) },
		"DeleteItem":    func(n pubsub.Node) error { return n.DeleteItem("1") },
		"ClearItems":    pubsub.Node.ClearItems,
		"PutRecord":     func(n pubsub.Node) error { return n.PutRecord("s", pubsub.Record{Key: "k"}) },
		"DeleteRecords": func(n pubsub.Node) error { return n.DeleteRecords("s", "", "") },
	} {
		fn := func(tx pubsub.StoreTx) error {
			n := s.open(tx, keyA)
			s.Equal(want, n.dump(), "any node may be read")
			return write(n.Node)
		}
		s.Error(s.store.View(s.t.Context(), fn), "%s in a view", name)
		s.Error(s.store.Update(s.t.Context(), []pubsub.NodeKey{keyB}, fn), "%s on a node that is not named", name)
		s.Error(s.store.Update(s.t.Context(), nil, fn), "%s in an update that names no node", name)
		s.Equal(want, s.dump(keyA), name)
	}
}

func testCancel(s *suite) {
	ctx, cancel := context.WithCancel(s.t.Context())
	defer cancel()
	keys := []pubsub.NodeKey{keyA, keyB}
	err := s.store.Update(ctx, keys, func(tx pubsub.StoreTx) error {
		if err := increment(tx, keyA); err != nil {
			return err
		}
		cancel()
		return increment(tx, keyB)
	})
	a, b := s.dump(keyA), s.dump(keyB)
	s.Equal(a, b, "all writes take effect, or none")
	s.True(err != nil || a.Exists, "Update returned nil and wrote nothing")

	s.ErrorIs(s.store.Update(ctx, keys, func(pubsub.StoreTx) error { return nil }), context.Canceled)
	s.ErrorIs(s.store.View(ctx, func(pubsub.StoreTx) error { return nil }), context.Canceled)
	s.seed(keyC)
}

func testManyKeys(s *suite) {
	keys := make([]pubsub.NodeKey, 3000)
	var want []pubsub.NodeKey
	for i := range keys {
		keys[i] = key(strconv.Itoa(i))
		if i%10 == 0 {
			want = append(want, keys[i])
		}
	}
	s.NoError(s.store.Update(s.t.Context(), keys, func(tx pubsub.StoreTx) error { return increment(tx, want...) }))
	s.Equal(slices.SortedFunc(slices.Values(want), compareKeys), s.keys())
}

// increment adds one to each node's revision, and stores an item with it.
func increment(tx pubsub.StoreTx, keys ...pubsub.NodeKey) error {
	for _, k := range keys {
		n, err := tx.Node(k)
		if err != nil {
			return err
		}
		state, _, err := n.State()
		if err != nil {
			return err
		}
		state.Revision++
		if err := errors.Join(n.SetState(state), n.PutItem(item("counter", state.Revision))); err != nil {
			return err
		}
	}
	return nil
}

// inStep fails unless the nodes, and their counter items, have one revision.
func inStep(tx pubsub.StoreTx, keys ...pubsub.NodeKey) error {
	var seen []uint64
	for _, k := range keys {
		n, err := tx.Node(k)
		if err != nil {
			return err
		}
		state, _, stateErr := n.State()
		it, _, itemErr := n.Item("counter")
		if err := errors.Join(stateErr, itemErr); err != nil {
			return err
		}
		seen = append(seen, state.Revision, it.Revision)
	}
	if slices.Min(seen) != slices.Max(seen) {
		return fmt.Errorf("a view saw part of an update: revisions %v", seen)
	}
	return nil
}

// testRaces has writers name the same nodes in opposite orders. The nodes are new
// in each round, since a lock on a row cannot cover a row that is not there.
func testRaces(s *suite) {
	const rounds, writers, turns = 5, 4, 4
	stores := []pubsub.Store{s.store, s.peer()}
	ctx, cancel := context.WithTimeout(s.t.Context(), 3*patience)
	defer cancel()
	for round := range rounds {
		x, y := key(fmt.Sprint("x", round)), key(fmt.Sprint("y", round))
		var g errgroup.Group
		for w := range writers {
			store, keys := stores[w/2], [][]pubsub.NodeKey{{x, y}, {y, x}}[w%2]
			for range turns {
				g.Go(func() error {
					return errors.Join(
						store.Update(ctx, keys, func(tx pubsub.StoreTx) error {
							defer time.Sleep(100 * time.Microsecond) // lets a rival in, if the store does
							return increment(tx, keys...)
						}),
						store.View(ctx, func(tx pubsub.StoreTx) error { return inStep(tx, keys...) }),
					)
				})
			}
		}
		s.NoError(g.Wait())
		s.Equal(uint64(writers*turns), s.dump(x).State.Revision, "an update was lost")
		s.Equal(s.dump(x), s.dump(y))
	}
}

// meanwhile starts fn and gives it a moment, which passes in vain in a store that
// makes it wait. The function returned waits for fn's result.
func (s *suite) meanwhile(fn func(context.Context) error) (wait func() error) {
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer cancel()
		err = fn(ctx)
	}()
	s.t.Cleanup(func() { <-done })
	select {
	case <-done:
	case <-time.After(moment):
	}
	return func() error {
		<-done
		return err
	}
}

func testSnapshot(s *suite) {
	s.seed(keyA, keyB)
	a, b := s.dump(keyA), s.dump(keyB)
	keys := []pubsub.NodeKey{keyA, keyB, keyC}
	var wait func() error
	s.NoError(s.store.View(s.t.Context(), func(tx pubsub.StoreTx) error {
		n := s.open(tx, keyA)
		n.state()
		wait = s.meanwhile(func(ctx context.Context) error {
			return s.store.Update(ctx, keys, func(tx pubsub.StoreTx) error { return increment(tx, keys...) })
		})
		s.Equal(a, n.dump(), "a node opened before the update")
		s.Equal(b, s.open(tx, keyB).dump(), "a node opened after it")
		s.Zero(s.open(tx, keyC).dump(), "a node that it created")
		return nil
	}))
	s.NoError(wait())
	s.True(s.dump(keyC).Exists)
}

func testNoDirtyReads(s *suite) {
	s.seed(keyA)
	var seen [2]bool
	read := func(i int) func(pubsub.StoreTx) error {
		return func(tx pubsub.StoreTx) error {
			n, err := tx.Node(keyA)
			if err == nil {
				_, seen[i], err = n.Item("dirty")
			}
			return err
		}
	}
	var view, update func() error
	s.ErrorIs(s.store.Update(s.t.Context(), []pubsub.NodeKey{keyA}, func(tx pubsub.StoreTx) error {
		n := s.open(tx, keyA)
		n.put(item("dirty", 3))
		n.dump()
		view = s.meanwhile(func(ctx context.Context) error { return s.store.View(ctx, read(0)) })
		update = s.meanwhile(func(ctx context.Context) error { return s.store.Update(ctx, []pubsub.NodeKey{keyB}, read(1)) })
		return errAbort
	}), errAbort)
	s.NoError(errors.Join(view(), update()))
	s.Equal([2]bool{}, seen, "a view, or an update of another node, saw a write that was not committed")
}

// testParallel nests as many updates as the store says can make progress at once.
func testParallel(s *suite) {
	parallel := s.info().Parallel
	s.GreaterOrEqual(parallel, 0)
	ctx, cancel := context.WithTimeout(s.t.Context(), patience/4)
	defer cancel()
	var nest func(depth int) error
	nest = func(depth int) error {
		if depth == 0 {
			return nil
		}
		k := key(strconv.Itoa(depth))
		return s.store.Update(ctx, []pubsub.NodeKey{k}, func(tx pubsub.StoreTx) error {
			return errors.Join(increment(tx, k), nest(depth-1))
		})
	}
	s.NoError(nest(max(parallel, 1)), "StoreInfo.Parallel is %d", parallel)
}

func testClock(s *suite) {
	var first, second time.Time
	var wait func() error
	var held time.Duration
	keys, peer := []pubsub.NodeKey{keyA}, s.peer()
	s.NoError(s.store.Update(s.t.Context(), keys, func(tx pubsub.StoreTx) error {
		first = tx.Now()
		start := time.Now()
		wait = s.meanwhile(func(ctx context.Context) error {
			return peer.Update(ctx, keys, func(tx pubsub.StoreTx) error {
				second = tx.Now()
				return nil
			})
		})
		held = time.Since(start)
		s.True(first.Equal(tx.Now()), "the clock is read once")
		return nil
	}))
	s.NoError(wait())
	s.GreaterOrEqual(second.Sub(first), max(held, moment)*3/4, "the clock is read after the wait for locks")
	for _, now := range []time.Time{first, second, s.now()} {
		s.Zero(now.Nanosecond()%1000, "the clock counts microseconds")
		s.WithinDuration(first, now, 2*patience)
	}
}
