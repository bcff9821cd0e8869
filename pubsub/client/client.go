package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// DefaultTimeout bounds a request whose context has no deadline.
const DefaultTimeout = 30 * time.Second

// maxAnswers bounds the answers to pushes that wait for a stalled connection.
const maxAnswers = 1 << 14

// Client sends requests and receives events over a [Conn]. It is safe for
// concurrent use. Replies never wait for a listener, so code that handles an
// event may make requests.
type Client struct {
	conn    Conn
	owned   OwnedConn // conn, or nil
	self    wire.JID
	ctx     context.Context // ends with the client; its cause wraps ErrClosed
	stop    context.CancelCauseFunc
	loops   sync.WaitGroup
	answers *inbox // what the client sends of its own accord
	sizes   sizes

	announced atomic.Uint64 // the latest login that listeners know of
	clock     atomic.Uint64 // orders what is sent

	mu        sync.Mutex
	pending   map[string]*call
	listeners map[*Listener]struct{}
	reserved  map[string]bool
	observers []*Observer           // replaced, never modified
	features  map[wire.JID][]string // replaced at each reconnect
	heard     map[wire.JID]bool     // the services whose features were ever known
	overdue   map[wire.JID]*lane
}

// New starts a client that reads from conn until [Client.Close]. Self is the
// connection's full JID.
func New(conn Conn, self wire.JID) *Client { return newClient(conn, nil, self) }

// Own is [New] for a connection that ends with the client. While it is down, requests
// wait for it to come back.
func Own(conn OwnedConn) *Client { return newClient(conn, conn, wire.JID{}) }

func newClient(conn Conn, owned OwnedConn, self wire.JID) *Client {
	c := &Client{
		conn:      conn,
		owned:     owned,
		self:      self,
		answers:   newInbox(maxAnswers),
		pending:   map[string]*call{},
		listeners: map[*Listener]struct{}{},
		reserved:  map[string]bool{},
		features:  map[wire.JID][]string{},
		heard:     map[wire.JID]bool{},
		overdue:   map[wire.JID]*lane{},
	}
	c.ctx, c.stop = context.WithCancelCause(context.Background())
	c.announced.Store(1)
	c.loops.Go(c.receive)
	c.loops.Go(c.answer)
	return c
}

// Close ends all requests and listeners with [ErrClosed]. It leaves the
// connection open, unless the client owns it, as one from gosrc.Dial does.
func (c *Client) Close() {
	c.stop(ErrClosed)
	c.loops.Wait()
}

// Done is closed when the client has ended, by [Client.Close] or with its connection.
func (c *Client) Done() <-chan struct{} { return c.ctx.Done() }

// Err returns nil until the client has ended, and then an error that matches [ErrClosed]
// and whatever ended the connection.
func (c *Client) Err() error { return context.Cause(c.ctx) }

// Self returns the connection's address.
func (c *Client) Self() wire.JID {
	if conn, ok := c.conn.(interface{ Self() wire.JID }); ok {
		return conn.Self()
	}
	return c.self
}

// IsSelf reports whether an address in a stanza is the connection's. A service may spell it
// otherwise than [Client.Self] does, because ejabberd binds an address as it was typed.
func (c *Client) IsSelf(j wire.JID) bool { return routesTo(c.Self(), j) }

// routesTo says whether a server may have made spelt of typed. That depends on the server,
// so it must not decide whom to trust.
func routesTo(typed, spelt wire.JID) bool {
	return typed == spelt || wire.Stringprep.Respell(typed) == spelt
}

// orAccount resolves the empty address, which stands for the own account.
func (c *Client) orAccount(j wire.JID) wire.JID {
	if j.IsZero() {
		return c.Self().Bare()
	}
	return j
}

// Claims reports whether s is an IQ that the client would consume: the reply to
// a pending request, a push that a listener asked for, or a ping from a service that
// it listens to. The client answers every other request that it receives too, so
// a [Conn] that shares its connection with other handlers passes on only the IQs
// that are claimed.
func (c *Client) Claims(s wire.Stanza) bool {
	if s.Kind != wire.IQ {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !s.IsRequest() {
		return c.callFor(s) != nil
	}
	for l := range c.listeners {
		if l.wants(s) {
			return true
		}
	}
	return isPing(s) && c.listensTo(s.From)
}

func (c *Client) callFor(reply wire.Stanza) *call {
	pending := c.pending[reply.ID]
	isReply := reply.Type == wire.TypeResult || reply.Type == wire.TypeError
	// Only whom the server gave the request knows its id.
	if pending == nil || !isReply || !routesTo(pending.to, c.orAccount(reply.From)) {
		return nil
	}
	return pending
}

func (c *Client) receive() {
	for c.ctx.Err() == nil {
		s, err := c.conn.Receive(c.ctx)
		switch {
		case err == nil:
			c.dispatch(s)
		case errors.Is(err, ErrReconnected):
			c.observeLoss(ErrReconnected)
			c.reconnected()
		case errors.Is(err, ErrTooLarge):
			c.oversized()
		default:
			c.stop(fmt.Errorf("%w: %w", ErrClosed, err))
		}
	}
	if c.owned != nil {
		defer c.owned.Close()
	}
	c.observeLoss(context.Cause(c.ctx))
	c.mu.Lock()
	defer c.mu.Unlock()
	for l := range c.listeners {
		l.inbox.end(context.Cause(c.ctx))
	}
	clear(c.listeners)
}

func (c *Client) dispatch(s wire.Stanza) {
	if s.Kind == wire.Message {
		c.observeMessage(s)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if s.Kind == wire.IQ && !s.IsRequest() {
		if pending := c.callFor(s); pending != nil {
			delete(c.pending, s.ID)
			c.sizes.accepted(pending.size)
			c.overdue[pending.to].answered(pending)
			d := delivery{stanza: s}
			if refusal := s.Err(); refusal != nil {
				d.err = refusal
			}
			pending.done <- d
		}
		return
	}

	var wanted, taken bool
	for l := range c.listeners {
		if l.wants(s) {
			wanted = true
			taken = l.inbox.put(s) || taken
		}
	}
	switch {
	case !s.IsRequest():
	case taken:
		c.answers.put(s.Result())
	case wanted:
		c.answers.put(s.Refuse(wire.NewError(wire.Wait, wire.ResourceConstraint, "too many unread stanzas")))
	default:
		c.answers.put(c.introduce(s))
	}
}

// answer sends the answers to incoming requests. It has a goroutine of its own
// because the peer may not read until we have read.
func (c *Client) answer() {
	for c.ctx.Err() == nil {
		if s, err := c.answers.take(c.ctx); err == nil {
			ctx, cancel := c.bound(c.ctx)
			_ = c.send(ctx, c.signed(s)) // to the peer, a failed answer is a lost stanza
			cancel()
		}
	}
}
