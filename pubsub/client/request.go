package client

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/pubsubx/pubsubx/internal/patient"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// call is a request that waits for its reply.
type call struct {
	to      wire.JID
	session uint64 // the login in which it was made
	began   uint64 // by the client's clock, before it was sent
	size    int
	done    chan delivery
}

// Send sends a stanza and waits for no reply. An empty From becomes [Client.Self].
func (c *Client) Send(ctx context.Context, s wire.Stanza) error {
	ctx, cancel := c.bound(ctx)
	defer cancel()
	s, _, err := c.admit(ctx, s)
	if err != nil {
		return err
	}
	return c.send(ctx, s)
}

// Do sends an IQ get or set and returns the reply from the entity it was sent
// to. It fills in the Kind and an unguessable ID. An error reply is returned
// together with its [*wire.Error]. If the connection is re-established first, Do
// fails with [ErrReconnected].
//
// Where a server answers forbidden for a service that is only down, the error is a
// service-unavailable of type wait.
func (c *Client) Do(ctx context.Context, request wire.Stanza) (wire.Stanza, error) {
	if request.Kind == "" {
		request.Kind = wire.IQ
	}
	if !request.IsRequest() {
		return wire.Stanza{}, fmt.Errorf("client: Do needs an IQ get or set, not %s of type %q", request.Kind, request.Type)
	}
	ctx, cancel := c.bound(ctx)
	defer cancel()
	reply, err := c.exchange(ctx, request)
	if err != nil && c.mayBeBounce(ctx, request, reply) {
		return c.crossCheck(ctx, request, reply)
	}
	return reply, err
}

// exchange sends a request once, and waits for its reply.
func (c *Client) exchange(ctx context.Context, request wire.Stanza) (reply wire.Stanza, _ error) {
	request.ID = rand.Text()
	defer func() { c.observeRequest(request, reply) }()
	signed, size, err := c.admit(ctx, request)
	if err != nil {
		return wire.Stanza{}, err
	}
	c.mu.Lock()
	pending := c.expect(request, size)
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.pending, request.ID)
	}()

	if err = c.send(ctx, signed); err == nil {
		d, answered := c.await(ctx, pending)
		if answered {
			return d.stanza, d.err
		}
		err = fmt.Errorf("client: no reply from %s: %w", pending.to, d.err)
	}
	select {
	case d := <-pending.done: // a reply that arrived just before the end still counts
		return d.stanza, d.err
	default:
		return wire.Stanza{}, err
	}
}

// expect registers a request that is about to be sent. The client is locked.
func (c *Client) expect(request wire.Stanza, size int) *call {
	pending := &call{to: c.orAccount(request.To), session: c.session(), began: c.clock.Add(1), size: size, done: make(chan delivery, 1)}
	c.pending[request.ID] = pending
	return pending
}

// await waits for the outcome of a request that was sent, or says why it gave up.
func (c *Client) await(ctx context.Context, pending *call) (_ delivery, answered bool) {
	w := c.watch(pending, patient.Wait(ctx))
	defer w.stop()
	for {
		select {
		case d := <-pending.done:
			return d, true
		case <-ctx.Done():
			return delivery{err: c.ended(ctx)}, false
		case <-w.due():
			if w.lost() {
				// The wait is over as it is at a deadline, which callers look for.
				return delivery{err: fmt.Errorf("%w (%w)", ErrLost, context.DeadlineExceeded)}, false
			}
		}
	}
}

// admit checks a stanza, and waits for a connection that will be back. It returns the
// stanza as it is to be sent, and its size.
func (c *Client) admit(ctx context.Context, s wire.Stanza) (_ wire.Stanza, size int, err error) {
	if err := c.ended(ctx); err != nil {
		return s, 0, err
	}
	if err := s.Check(); err != nil {
		return s, 0, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if c.owned != nil {
		if down := c.owned.Await(ctx); down != nil {
			if err := c.Err(); err != nil {
				return s, 0, err
			}
			return s, 0, fmt.Errorf("%w (%w): %w", ErrDisconnected, down, ctx.Err())
		}
	}
	size, err = c.measure(s)
	return c.signed(s), size, err
}

func (c *Client) signed(s wire.Stanza) wire.Stanza {
	if s.From.IsZero() {
		s.From = c.Self()
	}
	return s
}

func (c *Client) send(ctx context.Context, s wire.Stanza) error {
	err := c.conn.Send(ctx, s)
	switch ended := c.ended(ctx); {
	case err == nil:
		return nil
	case ended != nil:
		return ended
	case errors.Is(err, ErrDisconnected):
		return fmt.Errorf("client: send: %w", err)
	}
	return fmt.Errorf("%w: send: %w", ErrLost, err)
}

// bound makes ctx end with the client, and gives it a deadline if it has none.
func (c *Client) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	var cancel context.CancelFunc
	if _, ok := ctx.Deadline(); ok || patient.Wait(ctx) > 0 {
		ctx, cancel = context.WithCancel(ctx)
	} else {
		ctx, cancel = context.WithDeadline(ctx, time.Now().Add(DefaultTimeout))
	}
	release := context.AfterFunc(c.ctx, cancel)
	return ctx, func() { release(); cancel() }
}

// ended says why the client or else ctx has ended, or returns nil.
func (c *Client) ended(ctx context.Context) error {
	if err := c.Err(); err != nil {
		return err
	}
	return ctx.Err()
}
