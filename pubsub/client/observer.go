package client

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Observer is told what passes through a [Client] before the rest of the program is,
// so that state such as a cache is never behind the code that reads it. Its functions
// are optional. They may be called concurrently, and must neither block nor make requests.
type Observer struct {
	// Message gets each message, whoever sent it, before any listener does.
	Message func(wire.Stanza)
	// Request gets each request before [Client.Do] returns, with its reply, which is
	// zero if none came.
	Request func(request, reply wire.Stanza)
	// Lost gets [ErrReconnected] before any listener does, and at the client's end an
	// error that matches [ErrClosed].
	Lost func(error)
}

// Observe adds an observer. Stop removes it, though a call may still be under way.
// Both may be used from within an observer.
func (c *Client) Observe(o Observer) (stop func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.observers = append(slices.Clip(c.observers), &o)
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.observers = slices.DeleteFunc(slices.Clone(c.observers), func(other *Observer) bool { return other == &o })
	}
}

func (c *Client) observing() []*Observer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.observers
}

func (c *Client) observeMessage(s wire.Stanza) {
	for _, o := range c.observing() {
		if o.Message != nil {
			o.Message(s)
		}
	}
}

func (c *Client) observeRequest(request, reply wire.Stanza) {
	for _, o := range c.observing() {
		if o.Request != nil {
			o.Request(request, reply)
		}
	}
}

func (c *Client) observeLoss(err error) {
	for _, o := range c.observing() {
		if o.Lost != nil {
			o.Lost(err)
		}
	}
}
