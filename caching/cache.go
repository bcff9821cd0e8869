package caching

import (
	"context"
	"errors"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Discover asks for a node's hints. A service without any gives the zero [Hints].
func Discover(ctx context.Context, node *client.Node) (Hints, error) {
	info, err := node.Info(ctx)
	return DecodeHints(info.Forms...), err
}

// Cache reads items through, and keeps what a node's hints and the Policy allow. A
// node without hints is never cached. The zero value is ready; set the fields before
// the first use. It is safe for concurrent use, and starts no goroutine.
//
// It subscribes to the nodes that promise [Hints.AlwaysNotify]. An event only marks
// what it names as outdated, so events may come late, twice or in any order. A read
// reflects every event that its client has received and every XEP-0060 request that it
// has made since its first read. While a client is not [client.Client.Connected] it uses
// no copy and nobody uses its copies, and after a reconnect nothing older.
//
// The clients of many users can read through one Cache. They share the copies of
// nodes whose hints allow it, and no others. Elements added with [client.Node.With]
// are not sent.
type Cache struct {
	// Policy says how long copies are used.
	Policy Policy
	// MaxBytes bounds the copies; the least recently used go first. Zero means 32 MiB.
	MaxBytes int
	// MaxNodes bounds the nodes that are tracked and subscribed to. Zero means 1,024.
	MaxNodes int

	mu       sync.Mutex
	closed   bool
	sessions map[*client.Client]*session
	nodes    *simplelru.LRU[pubsub.NodeKey, *node]
	entries  *simplelru.LRU[*entry, struct{}]
	clock    uint64 // orders fetches and requests for hints
	stats    Stats
}

// Stats describe a [Cache].
type Stats struct {
	// Hits are the reads that fetched no items, and Misses all others.
	Hits, Misses int
	// Bytes is the size of the copies, with an allowance for their bookkeeping.
	Bytes int
}

// Stats returns the present figures.
func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stats
}

// Item returns an item, or fails with [wire.ItemNotFound]. The caller may modify it.
func (c *Cache) Item(ctx context.Context, node *client.Node, id string) (client.Item, error) {
	if id == wholeNode {
		return client.Item{}, errors.New("caching: Item needs an id")
	}
	items, err := c.read(ctx, node, id)
	if err != nil {
		return client.Item{}, err
	}
	if len(items) == 0 {
		return client.Item{}, wire.NewError(wire.Cancel, wire.ItemNotFound, "no such item")
	}
	return items[0], nil
}

// Items returns all of a node's items, in the service's order. The caller may modify
// them. After a few changes it fetches only those.
func (c *Cache) Items(ctx context.Context, node *client.Node) ([]client.Item, error) {
	return c.read(ctx, node, wholeNode)
}

func (c *Cache) read(ctx context.Context, handle *client.Node, id string) ([]client.Item, error) {
	handle = handle.Client().Node(handle.Service(), handle.Name())
	var waited, confirmed bool
	for walks := 0; ; {
		w, err := c.watch(ctx, handle)
		if err != nil {
			return nil, err
		}
		switch found := c.find(w, id, !waited, !confirmed); {
		case found.hit:
			return thaw(found.items)
		case found.wait != nil:
			waited, err = true, await(ctx, found.wait)
		case found.confirm:
			confirmed, err = true, c.confirm(ctx, w)
		default:
			items, cursors, err := fetch(ctx, handle, id, found.base)
			torn := c.land(w, found.flight, items, cursors, err)
			if walks++; torn && walks == maxWalks {
				err = errChanged
			}
			if err != nil {
				return nil, err
			}
			if !torn {
				return thaw(items)
			}
		}
		if err != nil {
			return nil, err
		}
	}
}

func await(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Release forgets what was read through a client, and ends the subscriptions that the
// cache made with it. Call it before a user logs out.
func (c *Cache) Release(ctx context.Context, user *client.Client) error {
	c.mu.Lock()
	subs := c.dropSession(user)
	c.mu.Unlock()
	return unsubscribe(ctx, subs)
}

// Close is [Cache.Release] for all clients. Later reads fail with [client.ErrClosed].
func (c *Cache) Close(ctx context.Context) error {
	var subs []subscription
	c.mu.Lock()
	c.closed = true
	for user := range c.sessions {
		subs = append(subs, c.dropSession(user)...)
	}
	c.mu.Unlock()
	return unsubscribe(ctx, subs)
}
