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

// items are a node's items. The index by id holds no pointers: in a large node the
// garbage collector would follow them in random order, and miss the cache each time.
type items struct {
	byRevision btree.Map[uint64, *item]
	seed       maphash.Seed
	byHash     map[uint64]uint64 // hash of an id → revision
	clashing   map[string]*item  // those whose hash was taken
}

func (s *items) hash(id string) uint64 { return maphash.String(s.seed, id) }

func (s *items) find(id string) (*item, bool) {
	if s.byHash == nil {
		return nil, false
	}
	if revision, ok := s.byHash[s.hash(id)]; ok {
		if it, _ := s.byRevision.Get(revision); it.id == id {
			return it, true
		}
	}
	it, ok := s.clashing[id]
	return it, ok
}

// add takes an item whose id is not there.
func (s *items) add(it *item) {
	if s.byHash == nil {
		s.seed, s.byHash = maphash.MakeSeed(), map[uint64]uint64{}
	}
	s.byRevision.Load(it.revision, it)
	hash := s.hash(it.id)
	if _, taken := s.byHash[hash]; !taken {
		s.byHash[hash] = it.revision
		return
	}
	if s.clashing == nil {
		s.clashing = map[string]*item{}
	}
	s.clashing[it.id] = it
}

// remove takes an item that is there.
func (s *items) remove(it *item) {
	s.byRevision.Delete(it.revision)
	if s.clashing[it.id] != nil {
		delete(s.clashing, it.id)
	} else {
		delete(s.byHash, s.hash(it.id))
	}
}
