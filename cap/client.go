package cap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pubsubx/pubsubx/internal/bot"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Item is an item with its value.
type Item struct {
	client.Item
	// Value is [Absent] for an item that does not exist.
	Value Value
}

// Get reads an item. If it or the node does not exist, the Item is zero.
func Get(ctx context.Context, node *client.Node, id string) (Item, error) {
	return fetch(ctx, node, client.Query{IDs: []string{id}})
}

// Latest reads the node's newest item. If there is none, the Item is zero.
func Latest(ctx context.Context, node *client.Node) (Item, error) {
	return fetch(ctx, node, client.Query{Last: 1})
}

func fetch(ctx context.Context, node *client.Node, q client.Query) (Item, error) {
	if err := needFeature(ctx, node, Condition{}); err != nil {
		return Item{}, err
	}
	page, err := node.Items(ctx, q)
	if errors.Is(err, wire.ItemNotFound) {
		return Item{}, nil
	}
	if err != nil || len(page.Items) == 0 {
		return Item{}, err
	}
	item := page.Items[len(page.Items)-1]
	m, err := DecodeMap(page.Stanza)
	if err != nil || m.Get(item.ID) == Absent {
		return Item{}, fmt.Errorf("%w: the item %.64q has no CAP-V", client.ErrBadReply, item.ID)
	}
	return Item{Item: item, Value: m.Get(item.ID)}, nil
}

// Publish publishes an item if the condition holds, and otherwise fails with a
// [*ConflictError]. It returns the item as written: with the id that the service chose,
// if it had none, and with its new value, or [Absent] if the service does not tell.
// Options are further publish-options.
func Publish(ctx context.Context, node *client.Node, item client.Item, c Condition, options ...wire.Field) (Item, error) {
	ids, m, err := publish(ctx, node, []client.Item{item}, c, options)
	if err != nil {
		return Item{}, err
	}
	written := Item{Item: item}
	written.ID = ids[0]
	if len(m) > 0 {
		written.ID, written.Value = cmp.Or(written.ID, m[0].ItemID), m[0].Value
	}
	return written, nil
}

// PublishBatch is [Publish] for several items, which go in together or not at all. It
// returns their ids and new values, as far as the service tells them.
func PublishBatch(ctx context.Context, node *client.Node, items []client.Item, c Condition, options ...wire.Field) (Map, error) {
	_, m, err := publish(ctx, node, items, c, options)
	return m, err
}

func publish(ctx context.Context, node *client.Node, items []client.Item, c Condition, options []wire.Field) (ids []string, m Map, err error) {
	if err := needFeature(ctx, node, c); err != nil {
		return nil, nil, err
	}
	published, err := node.PublishBatch(ctx, items, slices.Concat(c.Fields(), options)...)
	if err != nil {
		return nil, nil, asConflict(err)
	}
	// The publish has succeeded, whatever the map is like.
	m, _ = DecodeMap(published.Stanza)
	return published.IDs, m, nil
}

// Retract removes an item if it still has the given value, and otherwise fails with
// a [*ConflictError], or with [wire.ItemNotFound] if it is gone.
func Retract(ctx context.Context, node *client.Node, id string, v Value) error {
	c := IfItem(v)
	if err := needFeature(ctx, node, c); err != nil {
		return err
	}
	form := &wire.Form{Type: wire.FormSubmit, Namespace: wire.NSPubSub + "#publish-options", Fields: c.Fields()}
	return asConflict(node.With(wire.New(wire.NSPubSub, "publish-options").Add(form.Element())).Retract(ctx, id))
}

// needFeature fails unless the service advertises what a condition needs.
func needFeature(ctx context.Context, node *client.Node, c Condition) error {
	if len(c.Items) > 0 {
		return bot.Require(ctx, node, FeatureItem)
	}
	return bot.Require(ctx, node, NS)
}

func asConflict(err error) error {
	refusal, _ := errors.AsType[*wire.Error](err)
	if conflict := DecodeConflict(refusal); conflict != nil {
		return conflict
	}
	return err
}
