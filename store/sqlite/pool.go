package sqlite

import (
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/semaphore"
)

var errClosed = errors.New("sqlite: the store is closed")

// pool lends out up to size connections, which it opens on demand.
type pool struct {
	size  int64
	slots *semaphore.Weighted
	dial  func() (*conn, error)

	mu     sync.Mutex
	idle   []*conn
	closed bool
}

func newPool(size int64, dial func() (*conn, error)) *pool {
	return &pool{size: size, slots: semaphore.NewWeighted(size), dial: dial}
}

func (p *pool) get(ctx context.Context) (c *conn, err error) {
	if err := p.slots.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	p.mu.Lock()
	if last := len(p.idle) - 1; last >= 0 {
		c, p.idle = p.idle[last], p.idle[:last]
	} else if p.closed {
		err = errClosed
	}
	p.mu.Unlock()
	if c == nil && err == nil {
		c, err = p.dial()
	}
	if err != nil {
		p.slots.Release(1)
	}
	return c, err
}

func (p *pool) put(c *conn) {
	p.mu.Lock()
	p.idle = append(p.idle, c)
	p.mu.Unlock()
	p.slots.Release(1)
}

// discard closes a connection in place of put.
func (p *pool) discard(c *conn) {
	_ = c.close() // the caller already has an error to report
	p.slots.Release(1)
}

// closeIdle closes the connections that are not lent out.
func (p *pool) closeIdle() (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.idle {
		err = errors.Join(err, c.close())
	}
	p.idle = nil
	return err
}

// use lends a connection to fn, and rolls back what that leaves open.
func (p *pool) use(ctx context.Context, fn func(*conn) error) error {
	c, err := p.get(ctx)
	if err != nil {
		return err
	}
	defer func() {
		if !c.failed && (!c.inTx || c.Exec(`ROLLBACK`) == nil) {
			c.inTx = false
			p.put(c)
		} else {
			p.discard(c)
		}
	}()
	return fn(c)
}

// close waits for every connection to come back, and calls first, unless it is nil,
// before it closes them.
func (p *pool) close(first func()) error {
	_ = p.slots.Acquire(context.Background(), p.size) // fails only when its context ends
	defer p.slots.Release(p.size)
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	if first != nil {
		first()
	}
	return p.closeIdle()
}
