package storetest

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func compareKeys(a, b pubsub.NodeKey) int {
	return cmp.Or(cmp.Compare(a.Service.String(), b.Service.String()), cmp.Compare(a.Node, b.Node))
}

func (s *suite) due(limit int) ([]pubsub.NodeKey, time.Duration) {
	s.t.Helper()
	keys, wait, err := s.store.Due(s.t.Context(), limit)
	s.NoError(err)
	return append([]pubsub.NodeKey(nil), keys...), wait
}

func testDue(s *suite) {
	now := s.now()
	schedule := func(k pubsub.NodeKey, at time.Time) {
		s.update(k, func(n node) { n.set(pubsub.State{Due: at}) })
	}
	expect := func(limit int, want ...pubsub.NodeKey) time.Duration {
		s.t.Helper()
		keys, wait := s.due(limit)
		s.Equal(want, keys)
		return wait
	}
	s.Zero(expect(all), "an empty store")
	schedule(key("never"), time.Time{})
	s.Zero(expect(all), "no node has a due time")

	schedule(key("later"), now.Add(2*time.Hour))
	schedule(key("sooner"), now.Add(time.Hour))
	for _, limit := range []int{1, all} {
		wait := expect(limit)
		s.LessOrEqual(wait, time.Hour)
		s.Greater(wait, time.Hour-time.Minute)
	}

	schedule(keyA, now)
	schedule(keyB, now.Add(-time.Hour))
	schedule(keyC, now.Add(-time.Hour+time.Microsecond))
	expect(all, keyB, keyC, keyA)
	expect(2, keyB, keyC)

	schedule(keyA, now.Add(-time.Hour))
	schedule(keyC, time.Time{})
	keys, _ := s.due(all)
	s.ElementsMatch([]pubsub.NodeKey{keyA, keyB}, keys, "nodes that are due at the same time")

	s.update(keyA, func(n node) { s.NoError(n.Drop()) })
	expect(all, keyB)
	schedule(keyB, now.Add(time.Hour))
	s.Positive(expect(all))

	schedule(keyB, s.now().Add(moment))
	keys, wait := s.due(all)
	if len(keys) == 0 {
		s.LessOrEqual(wait, moment)
		time.Sleep(wait + moment/2)
	}
	expect(all, keyB)
}

func testKeys(s *suite) {
	s.Empty(s.keys())
	var want []pubsub.NodeKey
	for _, jid := range []string{"example.org", "example.org.uk", "example.org/Z", "\u00e9@example.org", "z@example.org"} {
		for _, name := range []string{"", "a", "B", "a b", "ab", "10", "9", "\u00e9", "\uffee", "\U0001f600"} {
			want = append(want, pubsub.NodeKey{Service: wire.MustParseJID(jid), Node: name})
		}
	}
	s.NoError(s.store.Update(s.t.Context(), want, func(tx pubsub.StoreTx) error { return increment(tx, want...) }))
	slices.SortFunc(want, compareKeys)

	var after pubsub.NodeKey
	for page := range slices.Chunk(want, 7) {
		got, err := s.store.Keys(s.t.Context(), after, 7)
		s.NoError(err)
		s.Equal(page, got, "after %q", after)
		after = page[len(page)-1]
	}
	got, err := s.store.Keys(s.t.Context(), after, 7)
	s.NoError(err)
	s.Empty(got)

	s.update(want[3], func(n node) { s.NoError(n.Drop()) })
	got, err = s.store.Keys(s.t.Context(), want[3], 1)
	s.NoError(err)
	s.Equal(want[4:5], got, "after a node that does not exist")
	s.Equal(slices.Delete(want, 3, 4), s.keys())
}

func testReopen(s *suite) {
	if s.factory.Reopen == nil {
		s.True(s.info().Volatile, "a store that is not volatile needs Factory.Reopen")
		return
	}
	s.seed(keyA, keyB, keyC)
	s.update(keyB, func(n node) {
		n.set(pubsub.State{Revision: 3, Due: time.Unix(1, 0)})
		n.put(item("1", 3))
		n.putRecords("t", binaries...)
	})
	s.update(keyA, func(n node) { n.set(pubsub.State{Revision: 2}) })
	s.update(keyC, func(n node) { s.NoError(n.Drop()) })
	a, b := s.dump(keyA), s.dump(keyB)

	s.store = s.factory.Reopen(s.t, s.store)
	s.Equal([]pubsub.NodeKey{keyA, keyB}, s.keys())
	due, _ := s.due(all)
	s.Equal([]pubsub.NodeKey{keyB}, due)
	s.update(keyC, func(n node) { n.set(pubsub.State{}) })
	s.Equal(contents{Exists: true}, s.dump(keyC))
	s.Equal(a, s.dump(keyA))
	s.Equal(b, s.dump(keyB))
}

func testWatch(s *suite) {
	watcher, ok := s.store.(pubsub.Watcher)
	if !ok {
		s.t.Skip("the store is not a Watcher")
	}
	s.NotNil(s.factory.Peer, "a Watcher needs Factory.Peer")
	peer := s.peer()

	ctx, cancel := context.WithCancel(s.t.Context())
	defer cancel()
	hints, done := make(chan pubsub.NodeKey), make(chan struct{})
	go func() {
		defer close(done)
		watcher.Watch(ctx, func(k pubsub.NodeKey) {
			select {
			case hints <- k:
			case <-ctx.Done():
			}
		})
	}()
	hinted := func(k pubsub.NodeKey, within time.Duration) bool {
		for timeout := time.After(within); ; {
			select {
			case hint := <-hints:
				if hint == k || hint == (pubsub.NodeKey{}) {
					return true
				}
			case <-timeout:
				return false
			}
		}
	}
	write := func(k pubsub.NodeKey, fn func(node)) {
		s.NoError(peer.Update(ctx, []pubsub.NodeKey{k}, func(tx pubsub.StoreTx) error {
			fn(s.open(tx, k))
			return nil
		}))
	}

	// Nothing says when Watch has started, so the first update is repeated.
	for start, revision := time.Now(), uint64(1); ; revision++ {
		write(keyA, func(n node) { n.set(pubsub.State{Revision: revision}) })
		if hinted(keyA, 4*moment) {
			break
		}
		s.Less(time.Since(start), patience/4, "Watch reports nothing")
	}
	long := key(noise(pubsub.MaxKeySize-len(service.String()), ' ', '~'))
	for _, k := range []pubsub.NodeKey{key(""), key("\u00e9 '\n"), long} {
		write(k, func(n node) { n.set(pubsub.State{Revision: 1}) })
		s.True(hinted(k, patience), "no hint of a new node")
		write(k, func(n node) { n.putRecords("s", "k") })
		s.True(hinted(k, patience), "no hint of a record")
		write(k, func(n node) { s.NoError(n.Drop()) })
		s.True(hinted(k, patience), "no hint of a dropped node")
	}

	cancel()
	select {
	case <-done:
	case <-time.After(patience):
		s.Fail("Watch did not return when its context ended")
	}
}

// The service reads this node in every transaction, and pubsub.Renew writes it.
func testZeroKey(s *suite) {
	want := pubsub.State{Revision: 1 << 62, Data: "\x00epoch"}
	s.update(pubsub.NodeKey{}, func(n node) { n.set(want) })
	s.NoError(s.store.Update(s.t.Context(), []pubsub.NodeKey{keyA}, func(tx pubsub.StoreTx) error {
		n, err := tx.Node(pubsub.NodeKey{})
		if err != nil {
			return err
		}
		got, ok, err := n.State()
		s.True(ok)
		s.Equal([]any{want.Revision, want.Data}, []any{got.Revision, got.Data})
		return err
	}))
	keys, err := s.store.Keys(s.t.Context(), pubsub.NodeKey{}, all)
	s.NoError(err)
	s.Empty(keys, "no key sorts after itself")
}
