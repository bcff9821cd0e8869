// Package mellium gives bots on mellium.im/xmpp the typed pubsub requests and
// events of package client.
package mellium

import (
	"context"
	"encoding/xml"
	"fmt"
	"sync/atomic"

	"mellium.im/xmlstream"
	"mellium.im/xmpp"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/internal/adapt"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Client is a pubsub client that works over one session after another.
type Client struct {
	*client.Client
	conn *conn
}

// NewClient returns a client without a session. Close it when done.
func NewClient() *Client {
	c := &conn{in: make(chan arrival)}
	return &Client{Client: client.New(c, wire.JID{}), conn: c}
}

// Attach moves the client to a session, and returns the handler to give to that
// session's Serve. From the second session on, listeners and pending requests get
// [client.ErrReconnected].
//
// Next, which may be nil, still gets every message and presence, and every IQ but
// those that [client.Client.Claims]. A session reads nothing while its handler
// runs, so next must not wait for a request of this client.
func (c *Client) Attach(session *xmpp.Session, next xmpp.Handler) (xmpp.Handler, error) {
	self, err := wire.AsRouted.ParseJID(session.LocalAddr().String())
	if err != nil {
		return nil, fmt.Errorf("mellium: the session's address: %w", err)
	}
	l := &link{client: c, session: session, self: self, next: next, out: adapt.NewOutlet()}
	l.number = c.conn.sessions.Add(1)
	if c.conn.link.Swap(l) != nil {
		c.deliver(arrival{err: client.ErrReconnected})
	}
	return l, nil
}

func (c *Client) deliver(a arrival) {
	select {
	case c.conn.in <- a:
	case <-c.Done():
	}
}

// arrival is a result of Receive.
type arrival struct {
	stanza wire.Stanza
	err    error
}

// conn is the [client.Conn] that outlives the sessions.
type conn struct {
	in       chan arrival
	sessions atomic.Uint64 // how many were attached
	link     atomic.Pointer[link]
	push     atomic.Pointer[push]
}

// push is a request whose handler waits for the client's answer. A session refuses
// any request that its handler leaves unanswered, so the answer cannot come later.
type push struct {
	request wire.Stanza
	answer  chan wire.Stanza
}

func (c *conn) Self() wire.JID {
	if l := c.link.Load(); l != nil {
		return l.self
	}
	return wire.JID{}
}

func (c *conn) Session() uint64 {
	if l := c.link.Load(); l.open() {
		return l.number
	}
	return 0
}

func (c *conn) Receive(ctx context.Context) (wire.Stanza, error) {
	select {
	case a := <-c.in:
		return a.stanza, a.err
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}

func (c *conn) Send(ctx context.Context, s wire.Stanza) error {
	if p := c.push.Load(); p != nil && s.Kind == wire.IQ && !s.IsRequest() &&
		s.ID == p.request.ID && s.To == p.request.From && c.push.CompareAndSwap(p, nil) {
		p.answer <- s
		return nil
	}
	l := c.link.Load()
	if !l.open() {
		return client.ErrDisconnected
	}
	// The session would meet the end of ctx by breaking off in mid-stanza.
	return l.out.Do(ctx, func() error { return l.session.Send(context.WithoutCancel(ctx), tokensOf(s)) })
}

// link is the handler of one session.
type link struct {
	client  *Client
	session *xmpp.Session
	number  uint64
	self    wire.JID
	next    xmpp.Handler
	out     adapt.Outlet
}

func (l *link) open() bool {
	return l != nil && l.session.State()&(xmpp.InputStreamClosed|xmpp.OutputStreamClosed) == 0
}

// HandleXMPP implements xmpp.Handler.
func (l *link) HandleXMPP(stream xmlstream.TokenReadEncoder, start *xml.StartElement) error {
	seen := &recording{source: stream}
	if s, ok := decode(seen, *start); ok && l.client.conn.link.Load() == l {
		claimed := l.client.Claims(s)
		if claimed && s.IsRequest() {
			return l.answer(stream, s)
		}
		if claimed || s.Kind == wire.Message {
			l.client.deliver(arrival{stanza: s})
		}
		if claimed {
			return nil
		}
	}
	if l.next == nil {
		return nil
	}
	return l.next.HandleXMPP(struct {
		xml.TokenReader
		xmlstream.Encoder
	}{seen.replay(), stream}, start)
}

func (l *link) answer(stream xmlstream.TokenWriter, request wire.Stanza) error {
	p := &push{request: request, answer: make(chan wire.Stanza, 1)}
	l.client.conn.push.Store(p)
	l.client.deliver(arrival{stanza: request})
	select {
	case answer := <-p.answer:
		_, err := xmlstream.Copy(stream, tokensOf(answer))
		return err
	case <-l.client.Done():
		return nil
	}
}
