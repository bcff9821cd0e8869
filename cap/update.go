package cap

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/pubsubx/pubsubx/internal/bot"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Update replaces an item's payload with what change makes of it, and returns the
// item as written. Change gets nil if the item, or the node, does not exist yet.
//
// When another writer comes first, Update waits a random while that grows, reads the
// item again and calls change again, until ctx ends. So change must do nothing but
// compute. If it fails, Update writes nothing and returns its error.
//
// Until it writes, Update rides out reconnects and outages, for two minutes if ctx has no
// deadline. A write that fails otherwise is not repeated: after a lost reply it may have
// happened, and repeating it would apply the change twice.
func Update(ctx context.Context, node *client.Node, id string, change func(current *wire.Element) (*wire.Element, error)) (Item, error) {
	if id == "" {
		return Item{}, errors.New("cap: Update needs an item id")
	}
	pause := &backoff.ExponentialBackOff{InitialInterval: 4 * time.Millisecond, RandomizationFactor: 1, Multiplier: 2, MaxInterval: 500 * time.Millisecond}
	for {
		var current Item
		var condition Condition
		err := bot.Call(ctx, func(ctx context.Context) (err error) {
			current, condition, err = read(ctx, node, id)
			return err
		})
		if err != nil {
			return Item{}, err
		}
		payload, err := change(current.Payload)
		if err != nil {
			return Item{}, err
		}
		written, err := Publish(ctx, node, client.Item{ID: id, Payload: payload}, condition)
		if _, lost := errors.AsType[*ConflictError](err); !lost && !errors.Is(err, client.ErrDisconnected) {
			return written, err
		}
		if !bot.Pause(ctx, pause.NextBackOff()) {
			return Item{}, fmt.Errorf("%w: %w", ctx.Err(), err)
		}
	}
}

// read returns an item and the condition that it still stands. A service that has
// only the XEP compares the node's latest item, so that is read first: any later
// publish changes it.
func read(ctx context.Context, node *client.Node, id string) (Item, Condition, error) {
	byItem, err := node.Supports(ctx, FeatureItem)
	if err != nil {
		return Item{}, Condition{}, err
	}
	if byItem {
		current, err := Get(ctx, node, id)
		return current, IfItem(current.Value), err
	}
	current, err := Latest(ctx, node)
	condition := IfLatest(current.Value)
	if err == nil && current.ID != id {
		current, err = Get(ctx, node, id)
	}
	return current, condition, err
}
