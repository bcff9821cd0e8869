package memory

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
)

const someNode prefix = "1:"

// stock adds the items with revisions from first to last, which are their ids too.
func stock(s *shelf, first, last uint64) {
	for revision := first; revision <= last; revision++ {
		s.add(someNode, pubsub.Item{ID: strconv.FormatUint(revision, 10), Revision: revision})
	}
}

// revisionOf is zero for an item that is not found.
func revisionOf(s *shelf, id string) uint64 {
	if e, ok := s.find(someNode, id); ok {
		return itemRevision(e)
	}
	return 0
}

func TestIDsThatShareAHashStayApart(t *testing.T) {
	s := newShelf()
	stock(s, 1, 20)
	x := s.indexes[someNode]
	x.byHash[x.hash("21")] = 1 // as if the first item had the next one's hash
	assert.Zero(t, revisionOf(s, "21"))

	stock(s, 21, 21)
	assert.EqualValues(t, 1, revisionOf(s, "1"))
	assert.EqualValues(t, 21, revisionOf(s, "21"))

	s.drop(string(someNode) + word(21))
	assert.Zero(t, revisionOf(s, "21"))
	assert.EqualValues(t, 1, x.byHash[x.hash("21")])
}

func TestIndexFollowsARollback(t *testing.T) {
	s := newShelf()
	stock(s, 1, 20)
	s.rollback()
	require.Empty(t, s.indexes)

	stock(s, 1, 20)
	s.commit()
	for revision := range uint64(20) {
		s.drop(string(someNode) + word(revision+1))
	}
	stock(s, 21, 40)
	s.rollback()
	require.Contains(t, s.indexes, someNode)
	assert.EqualValues(t, 7, revisionOf(s, "7"))
	assert.Zero(t, revisionOf(s, "27"))

	s.discard(someNode)
	assert.Empty(t, s.indexes)
}
