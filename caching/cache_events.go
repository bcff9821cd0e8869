package caching

import (
	"errors"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// observer takes note of what a client hears and does, before the bot can act on it.
func (c *Cache) observer(user *client.Client) client.Observer {
	return client.Observer{
		Message: func(st wire.Stanza) { c.heard(user, st) },
		Request: func(request, reply wire.Stanza) { c.requested(user, request, reply) },
		Lost:    func(err error) { c.lost(user, err) },
	}
}

func (c *Cache) heard(user *client.Client, st wire.Stanza) {
	event, ok := client.DecodeEvent(st)
	if !ok || event.Kind == client.EventApproval {
		return
	}
	if sub := event.Subscription; event.Kind == client.EventSubscription && (!user.IsSelf(sub.JID) || sub.State == client.Subscribed) {
		return
	}
	c.changed(user.Node(event.Service, event.Node), event.Items, event.Retracted)
}

// requested lets a bot read its own writes, whose events come only after their results.
func (c *Cache) requested(user *client.Client, request, reply wire.Stanza) {
	payload := request.First()
	if request.Type != wire.TypeSet || (!payload.Is(wire.NSPubSub, "pubsub") && !payload.Is(wire.NSOwner, "pubsub")) {
		return
	}
	for verb := range payload.Elements() {
		handle := user.Node(request.To, verb.Attr("node"))
		switch {
		case handle.Name() == "":
		case verb.Name == "publish":
			items := client.DecodeItems(verb)
			if chosen := client.DecodeItems(reply.First().Child(wire.NSPubSub, "publish")); len(chosen) == len(items) {
				items = chosen
			}
			c.changed(handle, items, nil)
		case verb.Name == "subscribe":
			c.disown(handle, verb.Attr("jid"))
			if payload.Child(wire.NSPubSub, "options") != nil {
				c.changed(handle, nil, nil)
			}
		default:
			c.changed(handle, nil, idsIn(verb))
		}
	}
}

func idsIn(verb *wire.Element) (ids []string) {
	for item := range verb.All(wire.NSPubSub, "item") {
		ids = append(ids, item.Attr("id"))
	}
	return ids
}

// disown leaves a subscription to a bot that has asked for it too.
func (c *Cache) disown(handle *client.Node, jid string) {
	key := keyOf(handle)
	c.mu.Lock()
	defer c.mu.Unlock()
	n, _ := c.nodes.Peek(key)
	if s := c.sessions[handle.Client()]; s != nil && jid != "" && s.nodes[n].String() == jid {
		s.nodes[n] = wire.JID{}
	}
}

// changed notes a change to items of a node or, without their ids, to anything of it.
func (c *Cache) changed(handle *client.Node, published []client.Item, removed []string) {
	key, user := keyOf(handle), handle.Client()
	c.mu.Lock()
	defer c.mu.Unlock()
	n, ok := c.nodes.Peek(key)
	if !ok {
		return
	}
	unnamed := func(it client.Item) bool { return it.ID == "" }
	if len(published)+len(removed) == 0 || slices.ContainsFunc(published, unnamed) || slices.Contains(removed, "") {
		c.distrust(user, n)
		return
	}
	n.published += len(published)
	// An id that is not cloned keeps its whole stanza alive.
	for _, it := range published {
		c.outdate(user, n, strings.Clone(it.ID), &it)
	}
	for _, id := range removed {
		c.outdate(user, n, strings.Clone(id), nil)
	}
}

func (c *Cache) lost(user *client.Client, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !errors.Is(err, client.ErrReconnected) {
		c.dropSession(user)
	} else if s := c.sessions[user]; s != nil {
		for n := range s.nodes {
			c.distrust(user, n)
		}
	}
}
