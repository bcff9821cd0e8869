package link

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestLanesTakeTurnsAndKeepTheirPlaces(t *testing.T) {
	var q lanes[string]
	laneOf := func(value string) lane { return lane{topic: value[:1]} }
	for _, value := range []string{"a1", "a2", "a3", "a4", "b1", "c1", "c2"} {
		q.push(laneOf(value), value)
	}
	taken := []string{q.pop(), q.pop(), q.pop(), q.pop()}
	assert.Equal(t, []string{"a1", "b1", "c1", "a2"}, taken)
	for i := 3; i > 0; i-- {
		q.unpop(laneOf(taken[i]), taken[i])
	}
	var rest []string
	for q.len > 0 {
		rest = append(rest, q.pop())
	}
	assert.Equal(t, []string{"b1", "c1", "a2", "c2", "a3", "a4"}, rest)
	assert.Empty(t, q.byName)
}
