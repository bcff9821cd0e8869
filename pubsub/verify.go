package pubsub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
)

// Verify reads all of a store, and calls found for whatever is damaged: items, records, and the
// counts and indexes that follow from them. Pass the extensions whose records are to be looked at.
// It writes nothing. Each node is read as of one moment, so services may be running.
//
// Its error says that it could not look, and not that it found something.
func Verify(ctx context.Context, store Store, found func(Damage), opts ...Option) error {
	return inspectAll(ctx, store, found, false, opts)
}

// Repair is [Verify] that also makes the store sound, at the price of what it reports. Damaged
// items and records are dropped, counts and indexes are made anew, and a node whose configuration
// is lost is closed to all but its members. If it has found anything, it ends with [Renew].
//
// Run it on a copy, which no [Service] uses, and pass every extension that has written to it.
func Repair(ctx context.Context, store Store, found func(Damage), opts ...Option) error {
	mended := false
	err := inspectAll(ctx, store, func(d Damage) { mended = true; found(d) }, true, opts)
	if err != nil || !mended {
		return err
	}
	return Renew(ctx, store)
}

func inspectAll(ctx context.Context, store Store, found func(Damage), mend bool, opts []Option) error {
	s, err := newService(store, slices.Concat(opts, []Option{WithLogger(slog.New(slog.DiscardHandler))}))
	if err != nil {
		return err
	}
	// A root comes after its nodes, whose state its counts are made from.
	var root NodeKey
	for after := (NodeKey{}); ; {
		keys, err := store.Keys(ctx, after, maxBatch)
		if err != nil {
			return fmt.Errorf("pubsub: list the nodes: %w", err)
		}
		if len(keys) == 0 {
			return s.inspect(ctx, root, found, mend)
		}
		for _, after = range keys {
			if after.Service != root.Service {
				err, root = s.inspect(ctx, root, found, mend), NodeKey{Service: after.Service}
			}
			if err == nil && after.Node != "" {
				err = s.inspect(ctx, after, found, mend)
			}
			if err != nil {
				return err
			}
		}
	}
}

// inspect verifies one node, and mends it if that is wanted and needed.
func (s *Service) inspect(ctx context.Context, key NodeKey, found func(Damage), mend bool) error {
	if key.Service.IsZero() {
		return nil
	}
	seen := map[string]bool{}
	s.report = func(d Damage) {
		if d.Node == key && !seen[d.What] { // another node's has its own turn
			seen[d.What] = true
			found(d)
		}
	}
	var err error
	if len(key.Node) > maxAddress || asText(key.Node) != key.Node {
		s.report(Damage{key, "its name is damaged"})
		if mend {
			err = s.store.Update(ctx, []NodeKey{key}, func(stx StoreTx) error {
				node, err := stx.Node(key)
				if err != nil {
					return err
				}
				return node.Drop()
			})
		}
	} else if err = s.View(ctx, key, inspection{}.run); err == nil && mend && len(seen) > 0 {
		s.report = func(Damage) {}
		err = s.mend(ctx, key)
	}
	switch {
	case errors.Is(err, ErrDamaged) && !mend:
		s.report(Damage{key, "not all of it can be read: " + err.Error()})
	case err != nil:
		return fmt.Errorf("pubsub: node %q of %s: %w", key.Node, key.Service, err)
	}
	return nil
}

func (s *Service) mend(ctx context.Context, key NodeKey) error {
	keys := slices.Compact([]NodeKey{{Service: key.Service}, key})
	return s.store.Update(ctx, keys, func(stx StoreTx) error {
		b := s.newBatch(stx, func(k NodeKey) bool { return slices.Contains(keys, k) }, true)
		j := &job{op: opUpdate, key: key, run: inspection{mend: true}.run}
		if b.run(j); j.err != nil {
			return j.err
		}
		return cmp.Or(b.save(), b.err)
	})
}
