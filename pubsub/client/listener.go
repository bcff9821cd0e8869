package client

import (
	"context"
	"sync"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// DefaultBuffer is how many unread stanzas a listener holds unless told otherwise.
const DefaultBuffer = 4096

// Filter says what a [Listener] receives. The zero value selects messages from
// the own account.
type Filter struct {
	// From is the only sender that is heard; zero is the own account.
	From wire.JID
	// AnySender makes From count for nothing.
	AnySender bool
	// Pushes, if set, also claims IQ sets whose payload has this namespace. The
	// client answers each once, however many listeners claim it: with an empty
	// result, or with resource-constraint if no listener had room.
	Pushes string
	// Match, if set, narrows the selection. It runs while the client is locked, so
	// it must be quick and must not make requests or open or close listeners.
	Match func(wire.Stanza) bool
	// Buffer is the most unread stanzas to hold; zero means [DefaultBuffer].
	Buffer int
}

// Listener is a queue of incoming stanzas, independent of all others.
type Listener struct {
	client *Client
	filter Filter
	inbox  *inbox
}

// Listen collects the messages and pushes that f selects, from now until
// [Listener.Close]. Listen before making the request that causes them.
func (c *Client) Listen(f Filter) *Listener {
	if f.Buffer <= 0 {
		f.Buffer = DefaultBuffer
	}
	l := &Listener{client: c, filter: f, inbox: newInbox(f.Buffer)}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := context.Cause(c.ctx); err != nil {
		l.inbox.end(err)
	} else {
		c.listeners[l] = struct{}{}
	}
	return l
}

// Reserve takes a name until release is called, and reports false if it is taken. It is
// for a job that only one listener of a connection may do. Begin the name with a namespace.
func (c *Client) Reserve(name string) (release func(), ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.reserved[name] {
		return nil, false
	}
	c.reserved[name] = true
	return sync.OnceFunc(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.reserved, name)
	}), true
}

// Next waits for the next stanza. Where stanzas may be missing it returns
// [ErrReconnected] or [ErrOverflow] in their place, and the listener goes on.
// Once the listener or the client has ended and the buffer is read, it returns
// [ErrClosed].
func (l *Listener) Next(ctx context.Context) (wire.Stanza, error) {
	return l.inbox.take(ctx)
}

// Close stops collecting stanzas.
func (l *Listener) Close() {
	l.client.mu.Lock()
	defer l.client.mu.Unlock()
	delete(l.client.listeners, l)
	l.inbox.end(ErrClosed)
}

func (l *Listener) wants(s wire.Stanza) bool {
	f := &l.filter
	if !f.AnySender && l.client.orAccount(s.From) != l.client.orAccount(f.From) {
		return false
	}
	if s.Kind != wire.Message && !isPush(s, f.Pushes) {
		return false
	}
	return f.Match == nil || f.Match(s)
}

func isPush(s wire.Stanza, space string) bool {
	if space == "" || s.Kind != wire.IQ || s.Type != wire.TypeSet {
		return false
	}
	payload := s.First()
	return payload != nil && payload.Space == space
}
