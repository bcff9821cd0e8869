package memory

import (
	"hash/maphash"
	"slices"
	"strings"
	"unique"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// shelf holds the items of all nodes. An item's key is its node's prefix and its
// revision. Its value is its time, its id, 0xff (which no UTF-8 holds) and its label.
type shelf struct {
	*table[body]
	// indexes are for the nodes that have more than fewItems. Many hold one item, and an
	// index for each would only give the garbage collector work.
	indexes map[prefix]*index
}

const fewItems = 8

// body is the part of an item that is not copied into a page.
type body struct {
	payload   wire.Raw
	publisher unique.Handle[wire.JID]
}

// index finds a node's items by id. It hashes, because a search through a million ids
// in order misses the processor's cache at every step.
type index struct {
	seed     maphash.Seed
	byHash   map[uint64]uint64 // hash of an id → revision
	clashing map[string]uint64 // the ids whose hash was taken
}

func newShelf() *shelf { return &shelf{newTable[body](), map[prefix]*index{}} }

func itemID(e entry[body]) string {
	id, _, _ := strings.Cut(e.value[wordSize:], "\xff")
	return id
}

func itemRevision(e entry[body]) uint64 {
	revision, _ := cutWord(e.key[len(e.key)-wordSize:])
	return revision
}

func export(e entry[body]) pubsub.Item {
	published, rest := cutTime(e.value)
	id, label, _ := strings.Cut(rest, "\xff")
	return pubsub.Item{
		ID: id, Revision: itemRevision(e), Publisher: e.ref.publisher.Value(),
		Published: published, Label: label, Payload: e.ref.payload,
	}
}

func (s *shelf) find(node prefix, id string) (entry[body], bool) {
	x := s.indexes[node]
	if x == nil {
		for e := range s.scan(string(node), node.end(), false) {
			if itemID(e) == id {
				return e, true
			}
		}
		return entry[body]{}, false
	}
	revision, ok := x.clashing[id]
	if !ok {
		revision, ok = x.byHash[x.hash(id)]
	}
	if !ok {
		return entry[body]{}, false
	}
	e, _ := s.get(string(node) + word(revision))
	return e, itemID(e) == id
}

// add takes an item whose id is not there.
func (s *shelf) add(node prefix, it pubsub.Item) {
	s.put(string(node)+word(it.Revision), body{it.Payload, unique.Make(it.Publisher)}, timeWord(it.Published), it.ID, "\xff", it.Label)
	if x := s.indexes[node]; x != nil {
		x.add(it.ID, it.Revision)
		return
	}
	count := 0
	for range s.scan(string(node), node.end(), false) {
		count++
	}
	if count > fewItems {
		x := &index{seed: maphash.MakeSeed(), byHash: map[uint64]uint64{}}
		for e := range s.scan(string(node), node.end(), false) {
			x.add(itemID(e), itemRevision(e))
		}
		s.indexes[prefix(strings.Clone(string(node)))] = x
	}
}

// drop removes the item under a key that is there.
func (s *shelf) drop(key string) {
	e, _ := s.remove(key)
	node, _ := cutPrefix(key)
	if x := s.indexes[node]; x != nil {
		if x.remove(itemID(e)); len(x.byHash)+len(x.clashing) == 0 {
			delete(s.indexes, node)
		}
	}
}

func (s *shelf) discard(node prefix) {
	s.table.discard(string(node), node.end())
	delete(s.indexes, node)
}

// rollback is that of a table, but keeps the indexes in step.
func (s *shelf) rollback() {
	for _, c := range slices.Backward(s.undo) {
		if node, _ := cutPrefix(c.key); c.existed {
			s.add(node, export(c.entry))
		} else {
			s.drop(c.key)
		}
	}
	s.commit()
}

func (x *index) hash(id string) uint64 { return maphash.String(x.seed, id) }

func (x *index) add(id string, revision uint64) {
	hash := x.hash(id)
	if _, taken := x.byHash[hash]; !taken {
		x.byHash[hash] = revision
		return
	}
	if x.clashing == nil {
		x.clashing = map[string]uint64{}
	}
	x.clashing[strings.Clone(id)] = revision
}

func (x *index) remove(id string) {
	if _, ok := x.clashing[id]; ok {
		delete(x.clashing, id)
	} else {
		delete(x.byHash, x.hash(id))
	}
}
