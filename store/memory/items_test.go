package memory

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestIDsThatShareAHashStayApart(t *testing.T) {
	var s items
	found := func(id string) *item {
		it, _ := s.find(id)
		return it
	}
	a, b := &item{id: "a", revision: 1}, &item{id: "b", revision: 2}
	s.add(a)
	s.byHash[s.hash("b")] = a.revision // as if a had b's hash
	assert.Nil(t, found("b"))

	s.add(b)
	assert.Same(t, a, found("a"))
	assert.Same(t, b, found("b"))

	s.remove(b)
	assert.Nil(t, found("b"))
	assert.Equal(t, a.revision, s.byHash[s.hash("b")])

	s.add(b)
	delete(s.byHash, s.hash("b"))
	s.remove(a)
	assert.Same(t, b, found("b"))
}
