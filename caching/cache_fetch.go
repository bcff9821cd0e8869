package caching

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/internal/bot"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// frozen is an item that can be shared, and that holds on to nothing of its stanza.
type frozen struct {
	id        string
	publisher wire.JID
	payload   wire.Raw
}

func freeze(items []client.Item) []frozen {
	all := make([]frozen, len(items))
	for i, it := range items {
		publisher, _ := wire.AsRouted.ParseJID(strings.Clone(it.Publisher.String())) // zero stays zero
		all[i] = frozen{strings.Clone(it.ID), publisher, it.Payload.Raw()}
	}
	return all
}

func (f frozen) is(it client.Item) bool {
	return f.id == it.ID && f.publisher == it.Publisher && it.Payload != nil && f.payload == it.Payload.Raw()
}

func thaw(all []frozen) (items []client.Item, err error) {
	items = make([]client.Item, len(all))
	for i, it := range all {
		items[i] = client.Item{ID: it.id, Publisher: it.publisher}
		if it.payload == "" {
			continue
		}
		if items[i].Payload, err = it.payload.Element(); err != nil {
			return nil, bot.BadReply(fmt.Errorf("the payload of %q: %w", it.id, err))
		}
	}
	return items, nil
}

// fetch reads one item or a whole node, building on an older copy if there is one.
func fetch(ctx context.Context, node *client.Node, id string, old *base) (items []frozen, cursors map[string]bool, err error) {
	if id != wholeNode {
		page, err := node.Items(ctx, client.Query{IDs: []string{id}})
		return freeze(slices.DeleteFunc(page.Items, func(it client.Item) bool { return it.ID != id })), nil, err
	}
	if old != nil {
		if items, err = old.catchUp(ctx, node); !errors.Is(err, errChanged) {
			return items, old.cursors, err
		}
	}
	for range maxWalks {
		if items, cursors, err = walk(ctx, node); !errors.Is(err, errChanged) {
			break
		}
	}
	return items, cursors, err
}

const (
	pageSize = 500
	maxWalks = 4
)

var errChanged = errors.New("caching: the node kept changing while it was read")

// walk reads a node page by page, and fails if it can tell that it has missed items.
func walk(ctx context.Context, node *client.Node) (items []frozen, cursors map[string]bool, err error) {
	cursors, seen := map[string]bool{}, map[string]bool{}
	for after := ""; ; {
		result, err := node.Items(ctx, client.Query{Page: &wire.PageRequest{Max: new(pageSize), After: after}})
		if after != "" && errors.Is(err, wire.ItemNotFound) {
			err = errChanged
		}
		if err != nil {
			return nil, nil, err
		}
		items = append(items, freeze(result.Items)...)
		p, n := result.Page, len(result.Items)
		if p == nil || p.Last == "" || n == 0 || (p.Index != nil && p.Count != nil && *p.Index+n >= *p.Count) {
			items = lastOfEach(items)
			if after != "" && p != nil && p.Count != nil && len(items) < *p.Count {
				return nil, nil, errChanged
			}
			return items, cursors, nil
		}
		if after = p.Last; seen[after] {
			return nil, nil, errChanged
		}
		seen[after], cursors[items[len(items)-1].id] = true, true
	}
}

// lastOfEach drops the earlier copies of items that were published again during a walk.
func lastOfEach(items []frozen) []frozen {
	last := make(map[string]int, len(items))
	for i, it := range items {
		last[it.id] = i
	}
	kept := items[:0]
	for i, it := range items {
		if last[it.id] == i {
			kept = append(kept, it)
		}
	}
	return kept
}

// base is a copy of a whole node, and the ids that have changed since.
type base struct {
	items    []frozen
	cursors  map[string]bool
	outdated map[string]bool
	maxItems int
}

// catchUp brings a copy up to date. Items are only written at the end, so each
// outdated one is among the newest, or gone. It asks for one more than there are, so
// that the answer overlaps the copy, and gives errChanged if anything does not fit.
func (b *base) catchUp(ctx context.Context, node *client.Node) ([]frozen, error) {
	items := slices.DeleteFunc(slices.Clone(b.items), func(it frozen) bool { return b.outdated[it.id] })
	newest, err := node.Items(ctx, client.Query{Last: len(b.outdated) + 1})
	if err != nil {
		return nil, err
	}
	tail := freeze(newest.Items)
	overlap := 0
	for overlap < len(tail) && !b.outdated[tail[overlap].id] {
		overlap++
	}
	if overlap == 0 || overlap > len(items) || !slices.Equal(tail[:overlap], items[len(items)-overlap:]) {
		return nil, errChanged
	}
	for _, it := range tail[overlap:] {
		if !b.outdated[it.id] {
			return nil, errChanged
		}
		delete(b.outdated, it.id)
		items = append(items, it)
	}
	if b.maxItems > 0 && len(items) > b.maxItems {
		return nil, errChanged
	}
	if len(b.outdated) > 0 {
		rest, err := node.Items(ctx, client.Query{IDs: slices.Sorted(maps.Keys(b.outdated))})
		if bot.Answered(err) || len(rest.Items) > 0 {
			err = errChanged
		}
		if err != nil {
			return nil, err
		}
	}
	return items, nil
}
