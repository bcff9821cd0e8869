package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/pubsubx/pubsubx/pubsub"
)

// ErrNotEmpty says that the destination of [Copy] already holds a node.
var ErrNotEmpty = errors.New("store: the destination is not empty")

// How many nodes Copy writes in one update, and how many items or records it
// holds at a time.
const (
	copyNodes = 256
	copyChunk = 64
)

// Copy copies every node of src to dst, with its state, items and records.
// Revisions are kept. Its own use of memory does not grow with the store.
//
// Stop every service on src first. Each node is copied as it was at one moment,
// but not all at the same one. If Copy fails, dst may hold some of the nodes, and
// must be emptied before another try.
func Copy(ctx context.Context, dst, src pubsub.Store) error {
	if keys, err := dst.Keys(ctx, pubsub.NodeKey{}, 1); err != nil {
		return fmt.Errorf("store: copy: read the destination: %w", err)
	} else if len(keys) > 0 {
		return fmt.Errorf("%w: copy into a new file or database", ErrNotEmpty)
	}
	for after := (pubsub.NodeKey{}); ; {
		keys, err := src.Keys(ctx, after, copyNodes)
		if err != nil {
			return fmt.Errorf("store: copy: read the source: %w", err)
		}
		last := len(keys) == 0
		if last {
			keys = []pubsub.NodeKey{{}} // the epoch, which Keys does not list
		}
		after = keys[len(keys)-1]
		err = dst.Update(ctx, keys, func(to pubsub.StoreTx) error {
			return src.View(ctx, func(from pubsub.StoreTx) error {
				for _, key := range keys {
					if err := copyNode(ctx, to, from, key); err != nil {
						return fmt.Errorf("node %q of %s: %w", key.Node, key.Service, err)
					}
				}
				return nil
			})
		})
		if err != nil {
			return fmt.Errorf("store: copy: %w", err)
		}
		if last {
			return nil
		}
	}
}

func copyNode(ctx context.Context, to, from pubsub.StoreTx, key pubsub.NodeKey) error {
	src, err := from.Node(key)
	if err != nil {
		return err
	}
	state, ok, err := src.State()
	if err != nil || !ok {
		return err
	}
	dst, err := to.Node(key)
	if err != nil {
		return err
	}
	if _, taken, err := dst.State(); err != nil {
		return err
	} else if taken && key != (pubsub.NodeKey{}) {
		return ErrNotEmpty
	}
	if err := dst.SetState(state); err != nil {
		return err
	}
	spaces, err := src.Spaces()
	if err != nil {
		return err
	}
	for _, space := range spaces {
		if err := copyRecords(ctx, dst, src, space); err != nil {
			return err
		}
	}
	return copyItems(ctx, dst, src)
}

func copyItems(ctx context.Context, dst, src pubsub.Node) error {
	for q := (pubsub.ItemQuery{Limit: copyChunk}); ctx.Err() == nil; {
		items, err := src.Items(q)
		if err != nil {
			return err
		}
		for _, it := range items {
			if it.Damaged {
				return fmt.Errorf("item %q: %w", it.ID, pubsub.ErrDamaged)
			}
			if err := dst.PutItem(it); err != nil {
				return err
			}
		}
		if len(items) < q.Limit {
			return nil
		}
		q.After = items[len(items)-1].Revision
	}
	return ctx.Err()
}

func copyRecords(ctx context.Context, dst, src pubsub.Node, space string) error {
	for q := (pubsub.RecordQuery{Limit: copyChunk}); ctx.Err() == nil; {
		records, err := src.Records(space, q)
		if err != nil {
			return err
		}
		for _, r := range records {
			if err := dst.PutRecord(space, r); err != nil {
				return err
			}
		}
		if len(records) < q.Limit {
			return nil
		}
		q.From = records[len(records)-1].Key + "\x00"
	}
	return ctx.Err()
}
