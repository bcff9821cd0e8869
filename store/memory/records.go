package memory

import (
	"slices"

	"github.com/tidwall/btree"

	"github.com/pubsubx/pubsubx/pubsub"
)

// records are a node's record spaces. They share one tree, and a key shares one
// allocation with its value: most nodes have a few small records, and with many nodes
// the garbage collector's work grows with the number of objects.
//
// A key in the tree is the length of the space's name, the name, a zero byte and the
// record's key.
type records struct{ tree btree.Map[string, string] }

func nameLength(space string) string { return string([]byte{byte(len(space))}) }

func treeKey(space, key string) string { return nameLength(space) + space + "\x00" + key }

// spaceEnd sorts after every key of a space, and before those of the next.
func spaceEnd(space string) string { return nameLength(space) + space + "\x01" }

func (r *records) get(space, key string) (string, bool) { return r.tree.Get(treeKey(space, key)) }

// put and remove return the value that they displace.
func (r *records) put(space, key, value string) (string, bool) {
	both := nameLength(space) + space + "\x00" + key + value
	split := len(both) - len(value)
	return r.tree.Set(both[:split], both[split:])
}

func (r *records) remove(space, key string) (string, bool) { return r.tree.Delete(treeKey(space, key)) }

func (r *records) scan(space string, q pubsub.RecordQuery) (found []pubsub.Record) {
	from, to := treeKey(space, q.From), spaceEnd(space)
	if q.To != "" {
		to = treeKey(space, q.To)
	}
	visit := func(key, value string) bool {
		if key >= to {
			return q.Reverse // Descend starts at the bound itself
		}
		if key < from || len(found) >= q.Limit {
			return false
		}
		found = append(found, pubsub.Record{Key: key[len(space)+2:], Value: value})
		return true
	}
	if q.Reverse {
		r.tree.Descend(to, visit)
	} else {
		r.tree.Ascend(from, visit)
	}
	return found
}

// spaces seeks from one space to the next.
func (r *records) spaces() (names []string) {
	for it, next := r.tree.Iter(), ""; it.Seek(next); {
		key := it.Key()
		name := key[1:][:key[0]]
		names, next = append(names, name), spaceEnd(name)
	}
	slices.Sort(names)
	return names
}
