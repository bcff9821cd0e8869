package storetest

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
)

// contents is everything in a node. Its methods are the plainest possible store.
type contents struct {
	Exists  bool
	State   pubsub.State
	Items   []pubsub.Item
	Records []entry
}

type entry struct {
	Space string
	pubsub.Record
}

// filter returns a new slice, or nil, so that copies of a contents stay apart.
func filter[T any](in []T, keep func(T) bool) (out []T) {
	for _, v := range in {
		if keep(v) {
			out = append(out, v)
		}
	}
	return out
}

func page[T any](found []T, reverse bool, limit int) []T {
	if reverse {
		slices.Reverse(found)
	}
	return found[:min(limit, len(found))]
}

func (e entry) in(space, from, to string) bool {
	return e.Space == space && from <= e.Key && (to == "" || e.Key < to)
}

func (c *contents) items(q pubsub.ItemQuery) []pubsub.Item {
	found := filter(c.Items, func(it pubsub.Item) bool {
		return it.Revision > q.After && (q.Before == 0 || it.Revision < q.Before)
	})
	if q.NoPayload {
		for i := range found {
			found[i].Payload = ""
		}
	}
	return page(found, q.Reverse, q.Limit)
}

func (c *contents) deleteItem(id string) {
	c.Items = filter(c.Items, func(it pubsub.Item) bool { return it.ID != id })
}

func (c *contents) records(space string, q pubsub.RecordQuery) (found []pubsub.Record) {
	for _, e := range c.Records {
		if e.in(space, q.From, q.To) {
			found = append(found, e.Record)
		}
	}
	return page(found, q.Reverse, q.Limit)
}

func (c *contents) putRecord(space string, r pubsub.Record) {
	c.deleteRecords(space, r.Key, r.Key+"\x00")
	c.Records = append(c.Records, entry{space, r})
	slices.SortFunc(c.Records, func(a, b entry) int {
		return cmp.Or(cmp.Compare(a.Space, b.Space), cmp.Compare(a.Key, b.Key))
	})
}

func (c *contents) deleteRecords(space, from, to string) {
	c.Records = filter(c.Records, func(e entry) bool { return !e.in(space, from, to) })
}

// testModel runs seeded random transactions on the store and on contents.
func testModel(s *suite) {
	m := model{suite: s, rng: rand.New(rand.NewPCG(60, 395))}
	keys := []pubsub.NodeKey{keyA, keyB, key("")}
	committed := make([]contents, len(keys))
	for round := range 120 {
		pending, abort := slices.Clone(committed), m.rng.IntN(4) == 0
		err := s.store.Update(s.t.Context(), keys, func(tx pubsub.StoreTx) error {
			nodes := make([]node, len(keys))
			for i, k := range keys {
				nodes[i] = s.open(tx, k)
			}
			for range m.rng.IntN(50) {
				i := m.rng.IntN(len(keys))
				m.step(nodes[i], &pending[i])
			}
			if abort {
				return errAbort
			}
			return nil
		})
		if abort {
			s.ErrorIs(err, errAbort)
		} else {
			s.NoError(err)
			committed = pending
		}
		for i, k := range keys {
			s.Equal(committed[i], s.dump(k), "node %q after round %d (rolled back: %t)", k.Node, round, abort)
		}
	}
}

type model struct {
	*suite
	rng      *rand.Rand
	revision uint64
}

func (m *model) pick(from ...string) string { return from[m.rng.IntN(len(from))] }

// step does one random thing to both n and c.
func (m *model) step(n node, c *contents) {
	m.revision++
	id, space, k := m.pick(texts[:12]...), m.pick("s", "t"), m.pick(binaries...)
	from, to := m.pick("", k, k), m.pick("", m.pick(binaries...), m.pick(binaries...))
	reverse, limit := m.rng.IntN(2) == 0, 1+m.rng.IntN(6)

	switch op := m.rng.IntN(100); {
	case op < 1:
		m.NoError(n.Drop())
		*c = contents{}
	case op < 2:
		m.NoError(n.ClearItems())
		c.Items = nil
	case op < 5:
		m.NoError(n.DeleteRecords(space, from, to))
		c.deleteRecords(space, from, to)
	case op < 13:
		m.NoError(n.DeleteRecords(space, k, k+"\x00"))
		c.deleteRecords(space, k, k+"\x00")
	case op < 21:
		m.NoError(n.DeleteItem(id))
		c.deleteItem(id)
	case op < 29:
		it, ok := n.item(id)
		want := filter(c.Items, func(it pubsub.Item) bool { return it.ID == id })
		m.Equal(want, filter([]pubsub.Item{it}, func(pubsub.Item) bool { return ok }), "Item(%q)", id)
	case op < 36:
		q := pubsub.ItemQuery{Reverse: reverse, Limit: limit, NoPayload: m.rng.IntN(2) == 0}
		if len(c.Items) > 0 {
			q.After = c.Items[m.rng.IntN(len(c.Items))].Revision * m.rng.Uint64N(2)
			q.Before = c.Items[m.rng.IntN(len(c.Items))].Revision * m.rng.Uint64N(2)
		}
		m.Equal(c.items(q), n.items(q), "%+v", q)
	case op < 43:
		value, ok := n.record(space, k)
		want := c.records(space, pubsub.RecordQuery{From: k, To: k + "\x00", Limit: 1})
		m.Equal(want, filter([]pubsub.Record{{Key: k, Value: value}}, func(pubsub.Record) bool { return ok }), "Record(%q)", k)
	case op < 50:
		q := pubsub.RecordQuery{From: from, To: to, Reverse: reverse, Limit: limit}
		m.Equal(c.records(space, q), n.records(space, q), "%#v", q)
	case op < 58 || !c.Exists:
		c.Exists, c.State = true, pubsub.State{Revision: m.revision, Items: len(c.Items), Config: m.pick("", "x"), Data: k}
		if reverse {
			c.State.Due = epoch.Add(time.Duration(limit) * time.Microsecond)
		}
		n.set(c.State)
	case op < 78:
		n.put(item(id, m.revision))
		c.deleteItem(id)
		c.Items = append(c.Items, item(id, m.revision))
	default:
		r := pubsub.Record{Key: k, Value: m.pick("", strconv.FormatUint(m.revision, 10))}
		m.NoError(n.PutRecord(space, r))
		c.putRecord(space, r)
	}
}
