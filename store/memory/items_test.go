package memory

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestIDsThatShareAHashStayApart(t *testing.T) {
	s := items{byID: newIndex()}
	found := func(id string) *item {
		it, _ := s.find(id)
		return it
	}
	a, b := &item{id: "a", revision: 1}, &item{id: "b", revision: 2}
	s.add(a)
	s.byID.byHash[s.byID.hash("b")] = a.revision // as if a had b's hash
	assert.Nil(t, found("b"))

	s.add(b)
	assert.Same(t, a, found("a"))
	assert.Same(t, b, found("b"))

	s.remove(b)
	assert.Nil(t, found("b"))
	assert.Equal(t, a.revision, s.byID.byHash[s.byID.hash("b")])

	s.add(b)
	delete(s.byID.byHash, s.byID.hash("b"))
	s.remove(a)
	assert.Same(t, b, found("b"))
}
