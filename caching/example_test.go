package caching_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/internal/test/inproc"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func ExampleCache() {
	ctx := context.Background()
	service := inproc.Start(caching.Extension()) // stands in for a server; examples/bot logs in to one
	defer service.Close()
	node := service.Node("bot@example.org/a", "prices")
	tea := client.Item{ID: "tea", Payload: wire.New("urn:example:shop", "price", "cents", "250")}
	if _, err := node.Publish(ctx, tea, wire.BoolField(caching.FieldAlwaysNotify, true)); err != nil {
		log.Panic(err)
	}

	var cache caching.Cache
	defer cache.Close(ctx)
	for range 3 {
		item, err := cache.Item(ctx, node, "tea")
		if err != nil {
			log.Panic(err)
		}
		fmt.Println(item.Payload.Attr("cents"))
	}
	fmt.Println(cache.Stats().Misses, "fetch")
	// Output:
	// 250
	// 250
	// 250
	// 1 fetch
}

func ExampleDiscover() {
	ctx := context.Background()
	service := inproc.Start(caching.Extension()) // stands in for a server; examples/bot logs in to one
	defer service.Close()
	node := service.Node("bot@example.org/a", "news")
	if err := node.Create(ctx, wire.BoolField(caching.FieldAlwaysNotify, true)); err != nil {
		log.Panic(err)
	}

	hints, err := caching.Discover(ctx, node)
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(hints.Persistence, hints.MayShare(), hints.MaySuggest(), caching.Policy{}.Lifetime(hints, true))
	// Output: semi-persistent true false 30s
}

// A host that computes a node's items for each reader says so.
func ExampleWithOverride() {
	extension := caching.Extension(caching.WithOverride(func(tx *pubsub.Tx, h *caching.Hints) {
		if tx.Key().Node == "forecast" {
			h.ConsistentItems = caching.No
		}
	}))

	ctx := context.Background()
	service := inproc.Start(extension) // stands in for a server; examples/bot logs in to one
	defer service.Close()
	node := service.Node("host@example.org/a", "forecast")
	if err := node.Create(ctx); err != nil {
		log.Panic(err)
	}
	hints, err := caching.Discover(ctx, node)
	fmt.Println(hints.MayCache(), err)
	// Output: false <nil>
}

// A host with its own pubsub adds the hints to the metadata that it already sends.
func ExampleHints_AddTo() {
	metadata := &wire.Form{Type: wire.FormResult, Namespace: wire.NSPubSub + "#meta-data"}
	caching.Hints{
		MaxItems: 1, ItemExpire: time.Hour, Persistence: caching.TransientWithLastItem,
		ConsistentItems: caching.Yes, ConsistentSet: caching.Yes, StableItems: caching.Yes,
		AlwaysNotify: caching.No, AllowedForSuggestions: caching.No, PurgeKeepsLastItem: caching.Yes,
	}.AddTo(metadata)
	for _, field := range metadata.Fields[:3] {
		fmt.Println(field.Var, field.Value())
	}
	// Output:
	// pubsub#max_items 1
	// pubsub#item_expire 3600
	// {urn:xmpp:pubsub-caching:0}persistence transient-with-last-item
}
