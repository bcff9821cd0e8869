package caching

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pubsubx/pubsubx/internal/bot"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	defaultMaxNodes = 1024
	// uncachedFor is how long hints that allow no caching are remembered.
	uncachedFor = time.Minute
)

// session is what the cache holds for one client.
type session struct {
	stopObserving func()
	nodes         map[*node]wire.JID // with the JID that the cache subscribed, if any
}

// node is what the cache holds for one node, for all its users.
type node struct {
	key     pubsub.NodeKey
	watches map[*client.Client]*watch // nil for a user whose watch has ended
	entries map[slot]*entry
	flights map[slot]*flight
	// published counts the items heard of, to tell when max_items has pushed one out.
	published int
	// public is the latest time by the cache's clock after which the node has said
	// that it may be shared.
	public uint64
}

func keyOf(handle *client.Node) pubsub.NodeKey {
	return pubsub.NodeKey{Service: handle.Service(), Node: handle.Name()}
}

// watch is a stretch of time in which one client knows a node's hints and misses none
// of its events. What was fetched during a watch ends with it.
type watch struct {
	node    *node
	handle  *client.Node
	entries map[*entry]struct{}

	ready chan struct{} // closed when the fields below are set
	hints Hints
	keeps bool
	until time.Time
}

func (w *watch) user() *client.Client { return w.handle.Client() }

func (w *watch) current() bool { return w.node.watches[w.user()] == w }

func (w *watch) live() bool { return time.Now().Before(w.until) }

// watch returns the client's watch on a node, which it starts if need be. The watch
// may have ended by then.
func (c *Cache) watch(ctx context.Context, handle *client.Node) (*watch, error) {
	hearing := handle.Client().Connected()
	c.mu.Lock()
	if c.closed {
		c.mu.Unlock()
		return nil, fmt.Errorf("caching: the cache is closed: %w", client.ErrClosed)
	}
	n, evicted := c.track(handle)
	w := n.watches[handle.Client()]
	if w != nil && hearing && (w.until.IsZero() || w.live()) {
		c.mu.Unlock()
		return w, await(ctx, w.ready)
	}
	c.endWatch(w)
	w = &watch{node: n, handle: handle, entries: map[*entry]struct{}{}, ready: make(chan struct{})}
	n.watches[w.user()] = w
	c.mu.Unlock()

	defer close(w.ready)
	err := c.start(ctx, w)
	_ = unsubscribe(ctx, evicted) // a failure costs only unwanted events
	if err == nil {
		return w, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.endWatch(w)
	select {
	case <-w.user().Done(): // it may have ended before it was observed
		c.dropSession(w.user())
	default:
	}
	if bot.Answered(err) {
		return w, nil // the items may be readable all the same
	}
	return nil, err
}

// track returns the record of a node, and the subscriptions to any that made room for it.
func (c *Cache) track(handle *client.Node) (n *node, evicted []subscription) {
	if c.sessions == nil {
		c.sessions = map[*client.Client]*session{}
		// The bounds are kept here, and these fail only for a size that is not positive.
		c.nodes, _ = simplelru.NewLRU[pubsub.NodeKey, *node](math.MaxInt, nil)
		c.entries, _ = simplelru.NewLRU[*entry, struct{}](math.MaxInt, nil)
	}
	key, user := keyOf(handle), handle.Client()
	n, ok := c.nodes.Get(key)
	if !ok {
		if _, oldest, ok := c.nodes.GetOldest(); ok && c.nodes.Len() >= cmp.Or(c.MaxNodes, defaultMaxNodes) {
			for other := range oldest.watches {
				evicted = append(evicted, c.leave(other, oldest)...)
			}
		}
		n = &node{key: key, watches: map[*client.Client]*watch{}, entries: map[slot]*entry{}, flights: map[slot]*flight{}}
		c.nodes.Add(key, n)
	}
	if c.sessions[user] == nil {
		c.sessions[user] = &session{stopObserving: user.Observe(c.observer(user)), nodes: map[*node]wire.JID{}}
	}
	if _, ok := n.watches[user]; !ok {
		n.watches[user], c.sessions[user].nodes[n] = nil, wire.JID{}
	}
	return n, evicted
}

// start learns a node's hints, and subscribes where that is of use. It never does
// elsewhere: on a queue, a subscriber is given jobs.
func (c *Cache) start(ctx context.Context, w *watch) error {
	began, asked := time.Now(), c.tick()
	hints, err := Discover(ctx, w.handle)
	if err != nil {
		return err
	}
	subscribed := false
	if hints.AlwaysNotify == Yes && c.Policy.Lifetime(hints, true) > 0 {
		if subscribed, err = c.subscribe(ctx, w); err != nil && !bot.Answered(err) {
			return err
		}
		// No event tells of a configuration that came before the subscription.
		if hints, err = Discover(ctx, w.handle); err != nil {
			return err
		}
	}
	life := c.Policy.Lifetime(hints, subscribed)
	c.mu.Lock()
	defer c.mu.Unlock()
	w.hints, w.keeps, w.until = hints, life > 0, began.Add(cmp.Or(life, uncachedFor))
	if hints.MayShare() {
		w.node.public = max(w.node.public, asked)
	}
	return nil
}

// confirm asks whether a node may still be shared. Another user may have fetched from
// it just after it became private, before any event said so.
func (c *Cache) confirm(ctx context.Context, w *watch) error {
	asked := c.tick()
	hints, err := Discover(ctx, w.handle)
	if err != nil && !bot.Answered(err) {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if hints.MayShare() {
		w.node.public = max(w.node.public, asked)
	} else {
		c.distrust(w.user(), w.node)
	}
	return nil
}

func (c *Cache) tick() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.clock++
	return c.clock
}

func (c *Cache) endWatch(w *watch) {
	if w == nil || !w.current() {
		return
	}
	w.node.watches[w.user()] = nil
	for e := range w.entries {
		c.drop(e)
	}
}

// subscription is one that the cache made, and so has to end.
type subscription struct {
	handle *client.Node
	jid    wire.JID
}

// subscribe says whether the client gets a node's events. A subscription that the bot
// made itself is used as it is.
func (c *Cache) subscribe(ctx context.Context, w *watch) (bool, error) {
	self := w.user().Self()
	own, err := w.handle.OwnSubscriptions(ctx)
	if err != nil {
		return false, err
	}
	if i := slices.IndexFunc(own, func(s client.Subscription) bool { return w.user().IsSelf(s.JID) && s.Node == w.handle.Name() }); i >= 0 {
		options, err := w.handle.Options(ctx, self)
		if err != nil && !errors.Is(err, wire.FeatureNotImplemented) {
			return false, err
		}
		deliver, set := options.Field("pubsub#deliver")
		on, _ := deliver.Bool() // false if malformed
		return own[i].State == client.Subscribed && (on || !set), nil
	}

	result, err := w.handle.SubscribeAs(ctx, self)
	if bot.Answered(err) {
		return false, err
	}
	// Without an answer there may be a subscription too. The one that is left over is
	// that of an earlier resource, or this one if the cache has let go of the node.
	left := self
	c.mu.Lock()
	if _, tracked := w.node.watches[w.user()]; tracked {
		nodes := c.sessions[w.user()].nodes
		if left, nodes[w.node] = nodes[w.node], self; left == self {
			left = wire.JID{}
		}
	}
	c.mu.Unlock()
	if !left.IsZero() {
		_ = w.handle.UnsubscribeAs(ctx, left) // a failure costs only unwanted events
	}
	return err == nil && result.State == client.Subscribed, err
}

// leave forgets one user of a node, and the node with its last user.
func (c *Cache) leave(user *client.Client, n *node) []subscription {
	c.endWatch(n.watches[user])
	jid := c.sessions[user].nodes[n]
	delete(c.sessions[user].nodes, n)
	if delete(n.watches, user); len(n.watches) == 0 {
		c.nodes.Remove(n.key)
	}
	if jid.IsZero() {
		return nil
	}
	return []subscription{{user.Node(n.key.Service, n.key.Node), jid}}
}

func (c *Cache) dropSession(user *client.Client) (subs []subscription) {
	s := c.sessions[user]
	if s == nil {
		return nil
	}
	for n := range s.nodes {
		subs = append(subs, c.leave(user, n)...)
	}
	s.stopObserving()
	delete(c.sessions, user)
	return subs
}

// unsubscribe tries them all. One that has already ended is no failure.
func unsubscribe(ctx context.Context, subs []subscription) error {
	var errs []error
	for _, s := range subs {
		err := s.handle.UnsubscribeAs(ctx, s.jid)
		if err != nil && !errors.Is(err, wire.ItemNotFound) && !errors.Is(err, wire.UnexpectedRequest) {
			errs = append(errs, fmt.Errorf("caching: unsubscribing from %q: %w", s.handle.Name(), err))
		}
	}
	return errors.Join(errs...)
}
