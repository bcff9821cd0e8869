package storetest

import (
	"math"
	"slices"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Texts and binaries that collations, encodings, patterns and quoting get wrong.
var (
	texts = []string{
		"a", "A", "a ", " a", "1", "01", "1.0", "%", "_", "'; --", `\x41`, `\`, "?", "$1", "a\x00b",
		"\u00e9", "e\u0301", "\uffee", "\U0001f600", "2030-01-02 03:04:05",
	}
	binaries = []string{
		"\x00", "\x00\x00", "\x00\x01", "\x01", "10", "9", "A", "B", `\x41`, "a", "a\x00", "a\x00\x00", "a\x00b", "a ", "ab",
		"\x7f", "\x80", "\xc3\x28", "\xc3\xa9", "\xff", "\xff\x00", "\xff\xff",
	}
)

func testAbsentNode(s *suite) {
	absent := func(n node) {
		s.Zero(n.dump())
		_, ok := n.item("1")
		s.False(ok)
		_, ok = n.record("s", "k")
		s.False(ok)
		s.Empty(n.records("s", pubsub.RecordQuery{Limit: 1}))
	}
	s.change(keyA, func(node) {}, absent)
	s.change(keyA, func(n node) {
		s.NoError(n.DeleteItem("1"))
		s.NoError(n.ClearItems())
		s.NoError(n.DeleteRecords("s", "", ""))
		s.NoError(n.DeleteRecords("s", "k", "k\x00"))
		s.NoError(n.Drop())
	}, absent)
	s.Empty(s.keys(), "naming a node in an update does not create it")
}

func testState(s *suite) {
	for _, want := range []pubsub.State{
		{},
		{Revision: 1, Items: 3, Due: epoch, Config: "config", Data: "data"},
		{Revision: 2, Items: 3, Due: epoch.Add(time.Microsecond), Config: "config", Data: "other"},
		{Revision: 2, Items: 3, Due: epoch.Add(time.Microsecond), Config: "other", Data: "other"},
		{Revision: math.MaxInt64, Items: math.MaxInt32, Config: strings.Join(binaries, ""), Data: "\x00\xff"},
		{Due: time.Unix(0, 0).UTC()},
		{Due: time.Date(9999, 12, 31, 23, 59, 59, 999999000, time.UTC)},
		{},
	} {
		s.change(keyA, func(n node) { n.set(want) }, func(n node) {
			got, ok := n.state()
			s.True(ok, "a node exists from SetState on")
			s.Equal(want, got)
		})
	}
}

func testDrop(s *suite) {
	s.seed(keyA, keyB)
	gone := func(n node) { s.Zero(n.dump()) }
	bare := func(n node) {
		s.Equal(contents{Exists: true, State: pubsub.State{Revision: 9}}, n.dump())
		_, ok := n.item("1")
		s.False(ok)
	}
	s.change(keyB, func(n node) { s.NoError(n.Drop()) }, gone)
	s.change(keyB, func(n node) { n.set(pubsub.State{Revision: 9}) }, bare)

	s.change(keyA, func(n node) {
		s.NoError(n.Drop())
		n.set(pubsub.State{Revision: 9})
	}, bare)

	s.change(keyC, func(n node) {
		n.set(pubsub.State{Revision: 1})
		n.put(item("1", 1))
		n.putRecords("s", "k")
		s.NoError(n.Drop())
	}, gone)
	s.Equal([]pubsub.NodeKey{keyA, keyB}, s.keys())
	s.change(keyC, func(n node) { n.set(pubsub.State{Revision: 9}) }, bare)
}

func testNodesAreSeparate(s *suite) {
	keys := []pubsub.NodeKey{
		key(""), {Service: author, Node: "a"}, {Service: author},
		{Service: wire.MustParseJID("example.co"), Node: "ma"}, {Service: wire.MustParseJID("example.com"), Node: "a"},
	}
	for _, text := range texts {
		keys = append(keys, key(text))
	}
	for _, k := range keys {
		s.Zero(s.dump(k), "node %q", k)
		s.seed(k)
	}
	want := s.dump(keyA)
	for _, k := range slices.DeleteFunc(keys, func(k pubsub.NodeKey) bool { return k == keyA }) {
		s.update(k, func(n node) {
			n.put(item("1", 3))
			s.NoError(n.DeleteItem("2"))
			s.NoError(n.ClearItems())
			s.NoError(n.DeleteRecords("s", "", ""))
			s.NoError(n.Drop())
		})
	}
	s.Equal(want, s.dump(keyA))
}

func testItems(s *suite) {
	want := []pubsub.Item{
		{ID: "bare", Revision: 1},
		{ID: "full", Revision: 2, Publisher: author, Published: epoch, Label: "\u00e9 '", Payload: "<a xmlns='b'>\U0001f600\r\n \\</a>"},
	}
	for i, id := range texts {
		want = append(want, item(id, uint64(10+i)))
	}
	holds := func(n node) {
		s.Equal(want, n.items(pubsub.ItemQuery{Limit: all}))
		for _, it := range want {
			got, ok := n.item(it.ID)
			s.True(ok, "item %q", it.ID)
			s.Equal(it, got)
		}
	}
	state := pubsub.State{Revision: 7, Items: 7}
	s.change(keyA, func(n node) {
		n.set(state)
		n.put(want...)
		n.putRecords("s", "k")
	}, holds)

	s.change(keyA, func(n node) {
		replacement := pubsub.Item{ID: "full", Revision: 100}
		n.put(item("full", 99), replacement)
		want = append(slices.Delete(want, 1, 2), replacement)
	}, holds)

	s.change(keyA, func(n node) {
		s.NoError(n.DeleteItem("bare"))
		s.NoError(n.DeleteItem("bare"))
		want = want[1:]
	}, func(n node) {
		holds(n)
		_, ok := n.item("bare")
		s.False(ok)
	})

	s.change(keyA, func(n node) {
		s.NoError(n.ClearItems())
		want = []pubsub.Item{item("a", 101)}
		n.put(want...)
	}, holds)
	c := s.dump(keyA)
	s.Equal(state, c.State, "a store does not count items or revisions itself")
	s.Len(c.Records, 1, "ClearItems leaves records")
}

func testItemQueries(s *suite) {
	revisions := []uint64{1, 2, 10, 256, 1 << 32, 1<<53 + 1, math.MaxInt64}
	bounds := append([]uint64{0, 3, 1 << 53, 1 << 63, math.MaxUint64}, revisions...)
	var want contents
	s.change(keyA, func(n node) {
		n.set(pubsub.State{})
		for i, revision := range revisions {
			it := item(string(rune('z'-i)), revision)
			it.Label = "label"
			n.put(it)
			want.Items = append(want.Items, it)
		}
	}, func(n node) {
		for i, after := range bounds {
			for j, before := range bounds {
				for _, reverse := range []bool{false, true} {
					q := pubsub.ItemQuery{
						After: after, Before: before, Reverse: reverse,
						Limit: []int{math.MaxInt, 1, 3}[(i+j)%3], NoPayload: j%2 == 1,
					}
					s.Equal(want.items(q), n.items(q), "%+v", q)
				}
			}
		}
	})
}

func testRecords(s *suite) {
	s.change(keyA, func(n node) {
		n.set(pubsub.State{})
		n.putRecords("s", binaries...)
		s.NoError(n.PutRecord("t", pubsub.Record{Key: "a", Value: "first"}))
		s.NoError(n.PutRecord("t", pubsub.Record{Key: "a"}))
	}, func(n node) {
		for _, k := range binaries {
			value, ok := n.record("s", k)
			s.True(ok, "key %q", k)
			s.Equal("value of "+k, value)
		}
		value, ok := n.record("t", "a")
		s.True(ok, "an empty value is a value")
		s.Empty(value)
		_, ok = n.record("t", "A")
		s.False(ok)
		s.Equal([]pubsub.Record{{Key: "a"}}, n.records("t", pubsub.RecordQuery{Limit: all}))
	})
}

func testRecordRanges(s *suite) {
	bounds := []string{"", "\x00", "a", "a\x00", "a\x01", "\x80", "\xff\xff", "\xff\xff\x00"}
	var want contents
	fill := func(n node) {
		n.set(pubsub.State{})
		want = contents{Exists: true}
		for _, k := range slices.Backward(binaries) {
			n.putRecords("s", k)
			want.putRecord("s", pubsub.Record{Key: k, Value: "value of " + k})
		}
		for _, neighbour := range []string{"r", "s2"} {
			n.putRecords(neighbour, "a")
			want.putRecord(neighbour, pubsub.Record{Key: "a", Value: "value of a"})
		}
	}
	s.change(keyA, fill, func(n node) {
		for _, from := range bounds {
			for _, to := range bounds {
				for i := range 4 {
					q := pubsub.RecordQuery{From: from, To: to, Reverse: i%2 == 1, Limit: []int{math.MaxInt, 2}[i/2]}
					s.Equal(want.records("s", q), n.records("s", q), "%#v", q)
				}
			}
		}
	})
	s.update(keyA, func(n node) {
		for _, from := range bounds {
			for _, to := range bounds {
				fill(n)
				s.NoError(n.DeleteRecords("s", from, to))
				want.deleteRecords("s", from, to)
				s.Equal(want, n.dump(), "after deleting [%q, %q)", from, to)
			}
		}
	})
}

func testSpaces(s *suite) {
	want := slices.Sorted(slices.Values(append([]string{"", "urn:example:0#space"}, texts...)))
	listed := func(n node) { s.Equal(want, n.spaces()) }
	s.change(keyA, func(n node) {
		n.set(pubsub.State{})
		for _, space := range slices.Backward(want) {
			n.putRecords(space, "k")
		}
		n.putRecords("A", "l")
	}, listed)
	s.change(keyA, func(n node) {
		s.NoError(n.DeleteRecords("a", "k", "k\x00"))
		s.NoError(n.DeleteRecords("A", "", ""))
		s.NoError(n.DeleteRecords("never used", "", ""))
		want = slices.DeleteFunc(want, func(space string) bool { return space == "a" || space == "A" })
	}, listed)
}

func testLargeValues(s *suite) {
	// Each pair of keys differs in the last byte only.
	text, binary := noise(pubsub.MaxKeySize-1, '!', '~'), noise(pubsub.MaxKeySize-1, 0, 0xff)
	space := noise(255, 'a', 'z')
	want := contents{Exists: true, State: pubsub.State{Config: noise(1<<18, 0, 0xff)}}
	for i, last := range []string{"a", "b"} {
		it := item(text+last, uint64(i+1))
		it.Payload = wire.Raw("<a xmlns=''>" + noise(1<<20, 'a', 'z') + "</a>")
		want.Items = append(want.Items, it)
		want.putRecord(space, pubsub.Record{Key: binary + last, Value: noise(1<<18, 0, 0xff)})
	}
	name := text[len(service.String()):]
	s.update(key(name+"a"), func(n node) {
		n.set(want.State)
		n.put(want.Items...)
		for _, e := range want.Records {
			s.NoError(n.PutRecord(e.Space, e.Record))
		}
	})
	got := s.dump(key(name + "a"))
	s.Equal(want.State, got.State)
	s.True(slices.Equal(want.Items, got.Items), "the items differ") // Equal would print megabytes
	s.True(slices.Equal(want.Records, got.Records), "the records differ")
	s.False(s.dump(key(name + "b")).Exists)
}

func testAliasing(s *suite) {
	s.seed(keyA)
	want := s.dump(keyA)
	read := func(n node) ([]pubsub.Item, []pubsub.Record, []string) {
		items, err := n.Items(pubsub.ItemQuery{Limit: all})
		s.NoError(err)
		records, err := n.Records("s", pubsub.RecordQuery{Limit: all})
		s.NoError(err)
		spaces, err := n.Spaces()
		s.NoError(err)
		return items, records, spaces
	}
	s.change(keyA, func(n node) {
		items, records, spaces := read(n)
		clear(items[:cap(items)])
		clear(records[:cap(records)])
		clear(spaces[:cap(spaces)])
	}, func(n node) { s.Equal(want, n.dump(), "the caller may overwrite a result") })

	s.update(keyA, func(n node) {
		items, records, spaces := read(n)
		wantItems, wantRecords, wantSpaces := slices.Clone(items), slices.Clone(records), slices.Clone(spaces)
		n.put(item("1", 3))
		s.NoError(n.DeleteRecords("s", "k1", "k2"))
		n.putRecords("a", "k")
		read(n)
		s.Equal(wantItems, items, "the caller may keep a result")
		s.Equal(wantRecords, records)
		s.Equal(wantSpaces, spaces)
	})

	keys := []pubsub.NodeKey{keyC, keyA, keyB}
	s.NoError(s.store.Update(s.t.Context(), keys, func(pubsub.StoreTx) error { return nil }))
	s.Equal([]pubsub.NodeKey{keyC, keyA, keyB}, keys, "Update leaves its keys in their order")
}
