package memory

import (
	"hash/maphash"
	"unique"

	"github.com/tidwall/btree"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/internal/contract"
)

// item is a [pubsub.Item] made small.
type item struct {
	id, label string
	payload   wire.Raw
	revision  uint64
	published int64
	publisher unique.Handle[wire.JID]
}

func (it *item) export() pubsub.Item {
	return pubsub.Item{
		ID: it.id, Revision: it.revision, Publisher: it.publisher.Value(),
		Published: contract.Time(it.published), Label: it.label, Payload: it.payload,
	}
}

// fewItems is how many items a node may have before they are indexed by id. Many
// nodes hold one, and an index for each would only give the garbage collector work.
const fewItems = 8

// items are a node's items.
type items struct {
	byRevision btree.Map[uint64, *item]
	byID       *index // nil while there have been few
}

// index finds items by id. It holds no pointers: in a large node the garbage
// collector would follow them in random order, and miss the cache each time.
type index struct {
	seed     maphash.Seed
	byHash   map[uint64]uint64 // hash of an id → revision
	clashing map[string]*item  // those whose hash was taken
}

func newIndex() *index { return &index{seed: maphash.MakeSeed(), byHash: map[uint64]uint64{}} }

func (x *index) hash(id string) uint64 { return maphash.String(x.seed, id) }

func (s *items) find(id string) (found *item, ok bool) {
	if s.byID == nil {
		s.byRevision.Scan(func(_ uint64, it *item) bool {
			if ok = it.id == id; ok {
				found = it
			}
			return !ok
		})
		return found, ok
	}
	if revision, ok := s.byID.byHash[s.byID.hash(id)]; ok {
		if it, _ := s.byRevision.Get(revision); it.id == id {
			return it, true
		}
	}
	found, ok = s.byID.clashing[id]
	return found, ok
}

// add takes an item whose id is not there.
func (s *items) add(it *item) {
	s.byRevision.Load(it.revision, it)
	switch {
	case s.byID != nil:
		s.byID.add(it)
	case s.byRevision.Len() > fewItems:
		s.byID = newIndex()
		for _, it := range s.byRevision.Scan {
			s.byID.add(it)
		}
	}
}

func (x *index) add(it *item) {
	hash := x.hash(it.id)
	if _, taken := x.byHash[hash]; !taken {
		x.byHash[hash] = it.revision
		return
	}
	if x.clashing == nil {
		x.clashing = map[string]*item{}
	}
	x.clashing[it.id] = it
}

// remove takes an item that is there.
func (s *items) remove(it *item) {
	s.byRevision.Delete(it.revision)
	switch x := s.byID; {
	case x == nil:
	case x.clashing[it.id] != nil:
		delete(x.clashing, it.id)
	default:
		delete(x.byHash, x.hash(it.id))
	}
}
