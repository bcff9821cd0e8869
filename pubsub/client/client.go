package client

import (
	"context"
	"crypto/rand"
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

var (
	// ErrReconnected says that the connection was lost and is up again: stanzas
	// may be missing, and the server has forgotten the session's presence.
	ErrReconnected = errors.New("client: the connection was re-established")
	// ErrOverflow says that a listener's buffer was full and stanzas were dropped.
	ErrOverflow = errors.New("client: stanzas were dropped because the listener fell behind")
	// ErrClosed says that the listener, the client or its connection has ended.
	ErrClosed = errors.New("client: closed")
)

// ErrDisconnected says that nothing was sent because the connection is down, so the
// request can safely be made again.
var ErrDisconnected = errors.New("client: not connected")

// Conn is a logged-in XMPP connection. Both methods return when ctx ends.
//
// If its address can change, as when the server picks a new resource at each
// login, a Conn also has the method Self() wire.JID, which [Client.Self] consults.
//
// If it reconnects, it should also have the method Session() uint64, which
// [Client.Connected] consults. That returns zero while the connection is down, and
// otherwise how often it has logged in, already before Receive reports a new login.
type Conn interface {
	// Send sends one stanza. It is called concurrently. While the connection is
	// down it returns [ErrDisconnected].
	Send(ctx context.Context, s wire.Stanza) error
	// Receive returns the next stanza. It is called by one goroutine. It returns
	// [ErrReconnected] each time the connection has been re-established; any other
	// error ends the [Client].
	Receive(ctx context.Context) (wire.Stanza, error)
}

// Client sends requests and receives events over a [Conn]. It is safe for
// concurrent use. Replies never wait for a listener, so code that handles an
// event may make requests.
type Client struct {
	conn    Conn
	self    wire.JID
	ctx     context.Context // ends with the client; its cause wraps ErrClosed
	stop    context.CancelCauseFunc
	loops   sync.WaitGroup
	answers *inbox

	announced atomic.Uint64 // the latest login that listeners know of

	mu        sync.Mutex
	pending   map[string]*call
	listeners map[*Listener]struct{}
	reserved  map[string]bool
	observers []*Observer           // replaced, never modified
	features  map[wire.JID][]string // replaced at each reconnect
}

// call is a request that waits for its reply.
type call struct {
	to      wire.JID
	session uint64 // the login in which it was made
	done    chan delivery
}

// New starts a client that reads from conn until [Client.Close]. Self is the
// connection's full JID.
func New(conn Conn, self wire.JID) *Client {
	c := &Client{
		conn:      conn,
		self:      self,
		answers:   newInbox(maxAnswers),
		pending:   map[string]*call{},
		listeners: map[*Listener]struct{}{},
		reserved:  map[string]bool{},
		features:  map[wire.JID][]string{},
	}
	c.ctx, c.stop = context.WithCancelCause(context.Background())
	c.announced.Store(1)
	c.loops.Go(c.receive)
	c.loops.Go(c.answer)
	return c
}

// Close ends all requests and listeners with [ErrClosed]. It leaves the
// connection open.
func (c *Client) Close() {
	c.stop(ErrClosed)
	c.loops.Wait()
}

// Done is closed when the client has ended, by [Client.Close] or with its connection.
func (c *Client) Done() <-chan struct{} { return c.ctx.Done() }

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

// Send sends a stanza and waits for no reply. An empty From becomes [Client.Self].
func (c *Client) Send(ctx context.Context, s wire.Stanza) error {
	ctx, cancel := c.bound(ctx)
	defer cancel()
	return c.send(ctx, s)
}

func (c *Client) send(ctx context.Context, s wire.Stanza) error {
	if err := c.ended(ctx); err != nil {
		return err
	}
	if s.From.IsZero() {
		s.From = c.Self()
	}
	if err := c.conn.Send(ctx, s); err != nil {
		if ended := c.ended(ctx); ended != nil {
			return ended
		}
		return fmt.Errorf("client: send: %w", err)
	}
	return nil
}

// Do sends an IQ get or set and returns the reply from the entity it was sent
// to. It fills in the Kind and an unguessable ID. An error reply is returned
// together with its [*wire.Error]. If the connection is re-established first, Do
// fails with [ErrReconnected].
func (c *Client) Do(ctx context.Context, request wire.Stanza) (reply wire.Stanza, _ error) {
	if request.Kind == "" {
		request.Kind = wire.IQ
	}
	if !request.IsRequest() {
		return wire.Stanza{}, fmt.Errorf("client: Do needs an IQ get or set, not %s of type %q", request.Kind, request.Type)
	}
	ctx, cancel := c.bound(ctx)
	defer cancel()

	request.ID = rand.Text()
	pending := &call{to: c.orAccount(request.To), session: c.session(), done: make(chan delivery, 1)}
	c.mu.Lock()
	c.pending[request.ID] = pending
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		delete(c.pending, request.ID)
		c.mu.Unlock()
		c.observeRequest(request, reply)
	}()

	if err := c.send(ctx, request); err != nil {
		return wire.Stanza{}, err
	}
	select {
	case d := <-pending.done:
		return d.stanza, d.err
	case <-ctx.Done():
	}
	select {
	case d := <-pending.done: // a reply that arrived just before the end still counts
		return d.stanza, d.err
	default:
		return wire.Stanza{}, fmt.Errorf("client: no reply from %s: %w", pending.to, c.ended(ctx))
	}
}

// bound makes ctx end with the client, and gives it a deadline if it has none.
func (c *Client) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	deadline, ok := ctx.Deadline()
	if !ok {
		deadline = time.Now().Add(DefaultTimeout)
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	release := context.AfterFunc(c.ctx, cancel)
	return ctx, func() { release(); cancel() }
}

// ended says why the client or else ctx has ended, or returns nil.
func (c *Client) ended(ctx context.Context) error {
	if err := context.Cause(c.ctx); err != nil {
		return err
	}
	return ctx.Err()
}

// Claims reports whether s is an IQ that the client would consume: the reply to
// a pending request, or a push that a listener asked for. The client refuses
// every other request that it receives, so a [Conn] that shares its connection
// with other handlers passes on only the IQs that are claimed.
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
	return false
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
		default:
			c.stop(fmt.Errorf("%w: %w", ErrClosed, err))
		}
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
		c.answers.put(s.Refuse(wire.NewError(wire.Cancel, wire.ServiceUnavailable, "")))
	}
}

// answer sends the answers to incoming requests. It has a goroutine of its own
// because the peer may not read until we have read.
func (c *Client) answer() {
	for c.ctx.Err() == nil {
		if s, err := c.answers.take(c.ctx); err == nil {
			_ = c.Send(c.ctx, s) // to the peer, a failed answer is a lost stanza
		}
	}
}
