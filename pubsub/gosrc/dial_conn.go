package gosrc

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// settled is how long a login must last for the next to follow without a growing pause.
const settled = 2 * time.Second

// dialed is the [client.OwnedConn] of [Dial]: one login after another.
type dialed struct {
	dialer *dialer
	in     chan arrival
	stop   context.CancelFunc
	loop   sync.WaitGroup

	mu      sync.Mutex
	latest  *login
	session uint64
	down    error         // why there is no connection, or nil
	back    chan struct{} // closed when down is nil again
}

func newDialed(d *dialer, first *login) *dialed {
	ctx, stop := context.WithCancel(context.Background())
	c := &dialed{dialer: d, in: make(chan arrival), stop: stop, latest: first, session: 1}
	c.loop.Go(func() { c.deliver(ctx, arrival{err: c.stay(ctx, first)}) })
	return c
}

// stay serves l and its successors, and returns why there can be no more.
func (c *dialed) stay(ctx context.Context, l *login) error {
	d := c.dialer
	for {
		err := c.serve(ctx, l)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if replaced(err) && !d.strays.explain(l.stream) {
			return fmt.Errorf("gosrc: %s: %w: %w", l.self, ErrReplaced, err)
		}
		if tooLarge(err) {
			c.deliver(ctx, arrival{err: client.ErrTooLarge})
		}
		d.logger.Warn("gosrc: lost the connection; will log in again", "address", l.self.String(), "error", err)
		if time.Since(l.began) >= settled {
			d.delays.Reset()
		}
		if !d.pause(ctx) {
			return ctx.Err()
		}
		if l, err = d.persist(ctx, c.setDown); err != nil {
			return err
		}
		d.logger.Info("gosrc: logged in again", "address", l.self.String())
		c.setUp(l)
		c.deliver(ctx, arrival{err: client.ErrReconnected})
	}
}

// serve reads stanzas until the stream ends, which it does with ctx.
func (c *dialed) serve(ctx context.Context, l *login) error {
	defer l.loops.Wait()
	defer context.AfterFunc(ctx, l.finish)()
	for {
		var s wire.Stanza
		e, err := l.next()
		if err == nil {
			s, err = wire.AsRouted.DecodeStanza(e)
		}
		rejected, skipped := errors.AsType[*wire.Rejected](err)
		switch {
		case skipped:
			c.reject(ctx, l, rejected)
		case err != nil:
			c.setDown(err)
			return l.cut(err)
		case !l.pulse.answer(s):
			c.deliver(ctx, arrival{stanza: s})
		}
	}
}

// reject answers a request that cannot be read. It hardly waits for the writer, which
// may be waiting for this reader.
func (c *dialed) reject(ctx context.Context, l *login, rejected *wire.Rejected) {
	c.dialer.logger.Debug("gosrc: skipped a stanza that cannot be read", "error", rejected)
	// A bounced event could cost the subscription, and reveals presence.
	if reply := rejected.Reply(); reply != nil && reply.Name == string(wire.IQ) {
		ctx, cancel := context.WithTimeout(ctx, closeWait)
		defer cancel()
		_ = l.send(ctx, []byte(reply.String())) // to the peer, a failed answer is a lost stanza
	}
}

func (c *dialed) deliver(ctx context.Context, a arrival) {
	select {
	case c.in <- a:
	case <-ctx.Done():
	}
}

func (c *dialed) setDown(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.down == nil {
		c.back = make(chan struct{})
	}
	c.down = cause
}

func (c *dialed) setUp(l *login) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.latest, c.down = l, nil
	c.session++
	close(c.back)
}

func (c *dialed) current() *login {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.latest
}

func (c *dialed) Self() wire.JID { return c.current().self }

func (c *dialed) StanzaLimit() int { return c.current().limit }

func (c *dialed) Session() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.down != nil {
		return 0
	}
	return c.session
}

func (c *dialed) Await(ctx context.Context) error {
	for {
		c.mu.Lock()
		down, back := c.down, c.back
		c.mu.Unlock()
		if down == nil || ctx.Err() != nil {
			return down
		}
		select {
		case <-back:
		case <-ctx.Done():
		}
	}
}

func (c *dialed) Send(ctx context.Context, s wire.Stanza) error {
	s.From = wire.JID{} // the server knows best
	return c.current().send(ctx, s.Append(nil))
}

func (c *dialed) Receive(ctx context.Context) (wire.Stanza, error) { return take(ctx, c.in) }

func (c *dialed) Close() {
	c.stop()
	c.loop.Wait()
}

// arrival is a result of Receive.
type arrival struct {
	stanza wire.Stanza
	err    error
}

func take(ctx context.Context, in <-chan arrival) (wire.Stanza, error) {
	select {
	case a := <-in:
		return a.stanza, a.err
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}
