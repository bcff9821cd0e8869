package link

import (
	"container/list"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// lane names links that take their turns one after another.
type lane struct {
	account wire.JID
	topic   string
}

// lanes is a queue that gives one value of each lane in turn, so that a long lane delays
// another by one value at most. The zero value is empty.
type lanes[T any] struct {
	len    int
	byName map[lane]*list.Element
	order  list.List // of *waiting[T], whose turn is next first
}

// waiting is the values of a lane: those that were put back, last first, and then the rest.
type waiting[T any] struct {
	name       lane
	back, rest []T
}

func (q *lanes[T]) open(name lane) (*list.Element, *waiting[T]) {
	at := q.byName[name]
	if at == nil {
		if q.byName == nil {
			q.byName = map[lane]*list.Element{}
		}
		at = q.order.PushBack(&waiting[T]{name: name})
		q.byName[name] = at
	}
	q.len++
	return at, at.Value.(*waiting[T])
}

func (q *lanes[T]) push(name lane, value T) {
	_, w := q.open(name)
	w.rest = append(w.rest, value)
}

// unpop undoes pop.
func (q *lanes[T]) unpop(name lane, value T) {
	at, w := q.open(name)
	w.back = append(w.back, value)
	q.order.MoveToFront(at)
}

// next returns what pop would. There must be a value.
func (q *lanes[T]) next() T {
	w := q.order.Front().Value.(*waiting[T])
	if n := len(w.back); n > 0 {
		return w.back[n-1]
	}
	return w.rest[0]
}

func (q *lanes[T]) pop() T {
	value, at := q.next(), q.order.Front()
	w := at.Value.(*waiting[T])
	if n := len(w.back); n > 0 {
		w.back = w.back[:n-1]
	} else {
		w.rest = w.rest[1:]
	}
	if q.len--; len(w.back)+len(w.rest) > 0 {
		q.order.MoveToBack(at)
	} else {
		q.order.Remove(at)
		delete(q.byName, w.name)
	}
	return value
}
