package client

import "github.com/pubsubx/pubsubx/pubsub/wire"

// numbered is a [Conn] that tells its logins apart.
type numbered interface{ Session() uint64 }

// Connected reports whether the connection is up, as far as its [Conn] knows, and
// listeners have been told of every earlier loss. While it is false, events may be
// missing without anything having said so.
func (c *Client) Connected() bool {
	if c.ctx.Err() != nil {
		return false
	}
	conn, ok := c.conn.(numbered)
	return !ok || conn.Session() == c.announced.Load()
}

// session returns the number of the current login, or zero if there is none or the
// Conn does not count them.
func (c *Client) session() uint64 {
	if conn, ok := c.conn.(numbered); ok {
		return conn.Session()
	}
	return 0
}

// reconnected tells listeners of a new login, and fails the requests of earlier ones.
func (c *Client) reconnected() {
	current := c.session()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.features = map[wire.JID][]string{}
	if current != 0 {
		c.announced.Store(current)
	}
	for l := range c.listeners {
		l.inbox.signal(ErrReconnected)
	}
	for id, pending := range c.pending {
		// A bot may make a request on the new connection before this news of it is read.
		if current == 0 || pending.session != current {
			pending.done <- delivery{err: ErrReconnected}
			delete(c.pending, id)
		}
	}
	c.sizes.forget(c.pending)
}
