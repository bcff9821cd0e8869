package store

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub"
)

// Salvage is [Copy] for a damaged source, which it leaves as it is. It copies all that can be
// read, and then runs [pubsub.Repair] on dst with opts. Found hears of what either leaves out.
// It is slower than Copy, and dst is in a new epoch afterwards.
func Salvage(ctx context.Context, dst, src pubsub.Store, found func(pubsub.Damage), opts ...pubsub.Option) error {
	if err := Copy(ctx, dst, &salvaged{Store: src, ctx: ctx, found: found}); err != nil {
		return err
	}
	if err := pubsub.Repair(ctx, dst, found, opts...); err != nil {
		return err
	}
	return pubsub.Renew(ctx, dst) // whatever was lost, no client's copy may pass for current
}

// salvaged is a store without what cannot be read of it. A failure ends a transaction, so each
// read has one of its own.
type salvaged struct {
	pubsub.Store
	pubsub.StoreTx // nil: Copy does not ask the time
	ctx            context.Context
	found          func(pubsub.Damage)
}

func (s *salvaged) View(_ context.Context, fn func(pubsub.StoreTx) error) error { return fn(s) }

// Node implements [pubsub.StoreTx].
func (s *salvaged) Node(key pubsub.NodeKey) (pubsub.Node, error) {
	return &salvagedNode{from: s, key: key}, nil
}

// maxFailures bounds the search for what is left of a node.
const maxFailures = 20_000

type salvagedNode struct {
	pubsub.Node // nil: Copy reads only with the methods here
	from        *salvaged
	key         pubsub.NodeKey
	failures    int
	revision    uint64
	tails       map[string][]pubsub.Record // of the spaces with a hole
}

// read says whether fn has met damage. Any other failure is its error.
func (n *salvagedNode) read(fn func(pubsub.Node) error) (damaged bool, _ error) {
	err := n.from.Store.View(n.from.ctx, func(tx pubsub.StoreTx) error {
		node, err := tx.Node(n.key)
		if err != nil {
			return err
		}
		return fn(node)
	})
	if errors.Is(err, pubsub.ErrDamaged) {
		n.failures++
		return true, nil
	}
	return false, err
}

func (n *salvagedNode) lost(format string, args ...any) {
	n.from.found(pubsub.Damage{Node: n.key, What: fmt.Sprintf(format, args...)})
}

func (n *salvagedNode) State() (state pubsub.State, ok bool, _ error) {
	damaged, err := n.read(func(node pubsub.Node) (err error) {
		state, ok, err = node.State()
		return err
	})
	if damaged {
		n.lost("it cannot be read, and is left out")
	}
	n.revision = state.Revision
	return state, ok && !damaged, err
}

func (n *salvagedNode) Spaces() (spaces []string, _ error) {
	damaged, err := n.read(func(node pubsub.Node) (err error) {
		spaces, err = node.Spaces()
		return err
	})
	if damaged {
		n.lost("not all of its records can be found: check its members")
	}
	return spaces, err
}

// Items leaves out those that the store says are damaged. Copy only reads forward.
func (n *salvagedNode) Items(q pubsub.ItemQuery) (items []pubsub.Item, _ error) {
	before := n.failures
	err := n.gather(&items, q.After, math.MaxInt64, q.Limit)
	if n.failures > before {
		n.lost("some of its items cannot be read, and are left out")
	}
	return items, err
}

// gather appends the items with revisions in (after, last], until there are limit. It halves a
// range that cannot be read.
func (n *salvagedNode) gather(items *[]pubsub.Item, after, last uint64, limit int) error {
	for len(*items) < limit && after < last && n.failures < maxFailures {
		var read []pubsub.Item
		q := pubsub.ItemQuery{After: after, Before: last + 1, Limit: limit - len(*items)}
		damaged, err := n.read(func(node pubsub.Node) (err error) {
			read, err = node.Items(q)
			return err
		})
		if err != nil || damaged && last-after == 1 {
			return err
		}
		if damaged {
			middle := after + (last-after)/2
			if after < n.revision && n.revision < middle {
				middle = n.revision // which a sound item is not above
			}
			if err := n.gather(items, after, middle, limit); err != nil {
				return err
			}
			after = middle
			continue
		}
		for _, it := range read {
			if after = it.Revision; it.Damaged {
				n.lost("item %.200q has a damaged publisher", it.ID)
			} else {
				*items = append(*items, it)
			}
		}
		if len(read) < q.Limit {
			break
		}
	}
	return nil
}

// Records reads a space with a hole from both ends. Copy only reads forward.
func (n *salvagedNode) Records(space string, q pubsub.RecordQuery) ([]pubsub.Record, error) {
	if _, holed := n.tails[space]; !holed {
		var records []pubsub.Record
		damaged, err := n.read(func(node pubsub.Node) (err error) {
			records, err = node.Records(space, q)
			return err
		})
		if !damaged {
			return records, err
		}
		n.lost("some of its records in %q cannot be read, and are left out", space)
		head, err := n.untilHole(space, pubsub.RecordQuery{From: q.From, Limit: 1})
		if err != nil {
			return nil, err
		}
		if len(head) > 0 {
			q.From = head[len(head)-1].Key + "\x00"
		}
		tail, err := n.untilHole(space, pubsub.RecordQuery{From: q.From, Limit: 1, Reverse: true})
		if err != nil {
			return nil, err
		}
		slices.Reverse(tail)
		n.tails = map[string][]pubsub.Record{space: append(head, tail...)}
	}
	rest := n.tails[space]
	size := min(len(rest), q.Limit)
	n.tails[space] = rest[size:]
	return rest[:size], nil
}

func (n *salvagedNode) untilHole(space string, q pubsub.RecordQuery) (records []pubsub.Record, _ error) {
	_, err := n.read(func(node pubsub.Node) error {
		for {
			next, err := node.Records(space, q)
			if err != nil || len(next) == 0 {
				return err
			}
			if records = append(records, next[0]); q.Reverse {
				q.To = next[0].Key
			} else {
				q.From = next[0].Key + "\x00"
			}
		}
	})
	return records, err
}
