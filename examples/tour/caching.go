package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/examples/internal/demo"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// truthfulCache reads a node often, and then has an item retracted without notice.
func truthfulCache(ctx context.Context, w *demo.World, say sayFunc) error {
	const reads = 100
	kitchen, err := w.Node("kitchen", "menu")
	if err != nil {
		return err
	}
	waiter, err := w.Node("waiter", "menu")
	if err != nil {
		return err
	}
	if err := kitchen.Create(ctx, wire.BoolField(caching.FieldAlwaysNotify, true)); err != nil {
		return err
	}
	dish := wire.New("urn:example:tour", "dish")
	if _, err := kitchen.PublishBatch(ctx, []client.Item{{ID: "soup", Payload: dish}, {ID: "pie", Payload: dish}}); err != nil {
		return err
	}
	hints, err := caching.Discover(ctx, waiter)
	if err != nil {
		return err
	}
	if !hints.MayFollow() {
		return errors.New("the menu does not promise to announce its changes")
	}
	say("A menu's hints say: %s, the same for every reader, every change announced.", hints.Persistence)

	var cache caching.Cache
	for range reads {
		if _, err := cache.Items(ctx, waiter); err != nil {
			return err
		}
	}
	if fetches := cache.Stats().Misses; fetches != 1 {
		return fmt.Errorf("%d reads took %d fetches", reads, fetches)
	}
	say("A bot reads it %d times through a caching.Cache, which fetches it once.", reads)

	events := waiter.Events()
	defer events.Close()
	if err := kitchen.Retract(ctx, "soup"); err != nil {
		return err
	}
	if _, err := events.Next(ctx); err != nil {
		return fmt.Errorf("waiting to hear of the retraction: %w", err)
	}
	menu, err := cache.Items(ctx, waiter)
	if err != nil {
		return err
	}
	if len(menu) != 1 {
		return fmt.Errorf("the cache has %d dishes, not 1", len(menu))
	}
	say("The soup is retracted without asking for an event. One is sent all the same, and the cache has only the %s.", menu[0].ID)
	return cache.Close(ctx)
}
