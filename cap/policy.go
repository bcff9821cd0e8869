package cap

import (
	"fmt"
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Condition is what a writer assumes of a node. The zero value assumes nothing.
type Condition struct {
	// Latest is the value of the node's newest item; [Absent] for an empty node.
	Latest *Value
	// Items are the values of the items that the request names, in its order;
	// [Absent] for one that must not exist. A single value stands for all.
	Items []Value
}

// IfLatest assumes that the node's newest item has a value.
func IfLatest(v Value) Condition { return Condition{Latest: &v} }

// IfItem assumes that the items being written have the given values. With no value
// it assumes, as the form field does, that they are [Absent].
func IfItem(values ...Value) Condition {
	if len(values) == 0 {
		values = []Value{Absent}
	}
	return Condition{Items: values}
}

// Node is what [Check] needs to know of a node. Both methods return [Absent] if
// there is no such item.
type Node interface {
	// Latest returns the value of the item published last.
	Latest() (Value, error)
	// Item returns the value of the item with an id.
	Item(id string) (Value, error)
}

// Check says whether a request may write the items with the given ids. Call it after
// authorisation, so that a stranger learns no value, and under the same lock as the
// write. A refusal is, or unwraps to, a [*wire.Error]; a [*ConflictError] is one.
func Check(n Node, c Condition, ids ...string) error {
	if len(c.Items) > 1 && len(c.Items) != len(ids) {
		return wire.NewError(wire.Modify, wire.BadRequest, fmt.Sprintf("%s has %d values for %d items", FieldItem, len(c.Items), len(ids)))
	}
	if c.Latest != nil {
		current, err := n.Latest()
		if err != nil {
			return err
		}
		if current != *c.Latest {
			return &ConflictError{Current: current}
		}
	}
	if len(c.Items) == 0 {
		return nil
	}
	for i, id := range ids {
		current, err := n.Item(id)
		if err != nil {
			return err
		}
		if current != c.Items[min(i, len(c.Items)-1)] {
			return &ConflictError{ItemID: id, Current: current}
		}
	}
	return nil
}

// ValueOf makes a value from a number that never repeats for a node, such as its
// revision. A hash of the content would not do: after A, B and A again, a writer who
// had read the first A would overwrite what it never saw.
func ValueOf(revision uint64) Value { return Value(strconv.FormatUint(revision, 36)) }
