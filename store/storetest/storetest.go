// Package storetest checks that a [pubsub.Store] keeps its contract. Every store
// in this module passes it, and a host can run it on its own.
package storetest

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Factory makes the stores under test. Its functions arrange with t.Cleanup for
// what they return to be closed.
type Factory struct {
	// New returns an empty store.
	New func(t *testing.T) pubsub.Store

	// Reopen closes s and opens its data again. It may be nil only for a store that
	// says it is volatile.
	Reopen func(t *testing.T, s pubsub.Store) pubsub.Store

	// Peer opens the data of s a second time, as another process would. It may be nil
	// unless the store is a [pubsub.Watcher].
	Peer func(t *testing.T, s pubsub.Store) pubsub.Store
}

// Run checks the store in subtests of t, one after another, each on a new store.
func Run(t *testing.T, f Factory) {
	t.Helper()
	require.NotNil(t, f.New, "Factory.New")
	for _, c := range []struct {
		name string
		run  func(*suite)
	}{
		{"AbsentNode", testAbsentNode},
		{"State", testState},
		{"Drop", testDrop},
		{"NodesAreSeparate", testNodesAreSeparate},
		{"Items", testItems},
		{"ItemQueries", testItemQueries},
		{"Records", testRecords},
		{"RecordRanges", testRecordRanges},
		{"Spaces", testSpaces},
		{"LargeValues", testLargeValues},
		{"Aliasing", testAliasing},
		{"Rollback", testRollback},
		{"Panic", testPanic},
		{"ReadOnly", testReadOnly},
		{"Cancel", testCancel},
		{"ManyKeys", testManyKeys},
		{"Races", testRaces},
		{"Snapshot", testSnapshot},
		{"NoDirtyReads", testNoDirtyReads},
		{"Parallel", testParallel},
		{"Clock", testClock},
		{"Due", testDue},
		{"Keys", testKeys},
		{"ZeroKey", testZeroKey},
		{"Reopen", testReopen},
		{"Watch", testWatch},
		{"Model", testModel},
	} {
		t.Run(c.name, func(t *testing.T) {
			c.run(&suite{Assertions: require.New(t), t: t, factory: f, store: f.New(t)})
		})
	}
}

const (
	// all is a limit that no test reaches.
	all = 1 << 20
	// moment is how long a test gives something that a store may block.
	moment = 50 * time.Millisecond
	// patience is how long a test waits for what must happen.
	patience = 20 * time.Second
)

var (
	service = wire.MustParseJID("pubsub.example.org")
	author  = wire.MustParseJID("author@example.org")
	epoch   = time.Date(2030, 1, 2, 3, 4, 5, 678901000, time.UTC)

	keyA, keyB, keyC = key("a"), key("b"), key("c")
)

func key(node string) pubsub.NodeKey { return pubsub.NodeKey{Service: service, Node: node} }

func item(id string, revision uint64) pubsub.Item {
	return pubsub.Item{
		ID: id, Revision: revision, Publisher: author, Published: epoch,
		Payload: wire.New("urn:example", "entry").Add(wire.Text(id)).Raw(),
	}
}

// noise returns n incompressible bytes from [lo, hi].
func noise(n int, lo, hi byte) string {
	rng := rand.New(rand.NewPCG(uint64(n), uint64(hi)))
	b := make([]byte, n)
	for i := range b {
		b[i] = lo + byte(rng.IntN(int(hi-lo)+1))
	}
	return string(b)
}

// suite is one subtest and its store.
type suite struct {
	*require.Assertions
	t       *testing.T
	factory Factory
	store   pubsub.Store
}

func (s *suite) info() (info pubsub.StoreInfo) {
	if d, ok := s.store.(pubsub.Describer); ok {
		info = d.Info()
	}
	return info
}

// peer returns another handle on the store's data if there can be one, or else the store.
func (s *suite) peer() pubsub.Store {
	if s.factory.Peer == nil {
		return s.store
	}
	return s.factory.Peer(s.t, s.store)
}

func (s *suite) open(tx pubsub.StoreTx, k pubsub.NodeKey) node {
	s.t.Helper()
	n, err := tx.Node(k)
	s.NoError(err)
	return node{s, n}
}

func (s *suite) update(k pubsub.NodeKey, fn func(node)) {
	s.t.Helper()
	s.NoError(s.store.Update(s.t.Context(), []pubsub.NodeKey{k}, func(tx pubsub.StoreTx) error {
		fn(s.open(tx, k))
		return nil
	}))
}

func (s *suite) view(k pubsub.NodeKey, fn func(node)) {
	s.t.Helper()
	s.NoError(s.store.View(s.t.Context(), func(tx pubsub.StoreTx) error {
		fn(s.open(tx, k))
		return nil
	}))
}

// change runs write, and then check twice: in the same transaction, and after it.
func (s *suite) change(k pubsub.NodeKey, write, check func(node)) {
	s.t.Helper()
	s.update(k, func(n node) {
		write(n)
		check(n)
	})
	s.view(k, check)
}

// seed gives each node a state, the items "1" and "2", and two records in space "s".
func (s *suite) seed(keys ...pubsub.NodeKey) {
	s.t.Helper()
	for _, k := range keys {
		s.update(k, func(n node) {
			n.set(pubsub.State{Revision: 2, Items: 2, Due: epoch, Config: "config " + k.Node, Data: "data"})
			n.put(item("1", 1), item("2", 2))
			n.putRecords("s", "k1", "k2")
		})
	}
}

func (s *suite) dump(k pubsub.NodeKey) (c contents) {
	s.t.Helper()
	s.view(k, func(n node) { c = n.dump() })
	return c
}

func (s *suite) keys() []pubsub.NodeKey {
	s.t.Helper()
	keys, err := s.store.Keys(s.t.Context(), pubsub.NodeKey{}, all)
	s.NoError(err)
	return keys
}

func (s *suite) now() (now time.Time) {
	s.t.Helper()
	s.NoError(s.store.View(s.t.Context(), func(tx pubsub.StoreTx) error {
		now = tx.Now()
		return nil
	}))
	return now
}

// node is a [pubsub.Node] with methods that fail the test on an error. They return
// times in UTC and nil for an empty slice, since a store is free in both.
type node struct {
	s *suite
	pubsub.Node
}

func (n node) set(state pubsub.State) { n.s.NoError(n.SetState(state)) }

func (n node) state() (pubsub.State, bool) {
	state, ok, err := n.State()
	n.s.NoError(err)
	state.Due = state.Due.UTC()
	return state, ok
}

func (n node) put(items ...pubsub.Item) {
	for _, it := range items {
		n.s.NoError(n.PutItem(it))
	}
}

func (n node) item(id string) (pubsub.Item, bool) {
	it, ok, err := n.Item(id)
	n.s.NoError(err)
	it.Published = it.Published.UTC()
	return it, ok
}

func (n node) items(q pubsub.ItemQuery) (items []pubsub.Item) {
	found, err := n.Items(q)
	n.s.NoError(err)
	for _, it := range found {
		it.Published = it.Published.UTC()
		if q.NoPayload {
			it.Payload = ""
		}
		items = append(items, it)
	}
	return items
}

// putRecords stores each key with "value of " and the key as its value.
func (n node) putRecords(space string, keys ...string) {
	for _, k := range keys {
		n.s.NoError(n.PutRecord(space, pubsub.Record{Key: k, Value: "value of " + k}))
	}
}

func (n node) record(space, key string) (string, bool) {
	value, ok, err := n.Record(space, key)
	n.s.NoError(err)
	return value, ok
}

func (n node) records(space string, q pubsub.RecordQuery) []pubsub.Record {
	records, err := n.Records(space, q)
	n.s.NoError(err)
	return append([]pubsub.Record(nil), records...)
}

func (n node) spaces() []string {
	spaces, err := n.Spaces()
	n.s.NoError(err)
	return append([]string(nil), spaces...)
}

func (n node) dump() (c contents) {
	if state, ok := n.state(); ok {
		c.State, c.Exists = state, true
	}
	c.Items = n.items(pubsub.ItemQuery{Limit: all})
	for _, space := range n.spaces() {
		for _, r := range n.records(space, pubsub.RecordQuery{Limit: all}) {
			c.Records = append(c.Records, entry{space, r})
		}
	}
	return c
}
