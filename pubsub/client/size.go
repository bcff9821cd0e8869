package client

import (
	"fmt"
	"math/bits"
	"sync"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// DefaultStanzaLimit is the size of the largest stanza that Prosody and ejabberd take
// from a client, as they are shipped.
const DefaultStanzaLimit = 256 << 10

// leastStanzaLimit is what every server takes, by RFC 6120 §13.12.
const leastStanzaLimit = 10000

// sizes is what a client has found out about its server's limit.
type sizes struct {
	mu      sync.Mutex
	limit   int // as set or learnt, or zero
	largest int // of the stanzas that were let through in this login
	proven  int // the largest request that was answered
}

func (z *sizes) accepted(size int) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.proven = max(z.proven, size)
}

// StanzaLimit returns the size in bytes, as [wire.Stanza.Size] counts it, within which
// to keep a stanza: a server ends the connection over a larger one.
//
// The limit is the one that was set, or that the server has announced, or else
// [DefaultStanzaLimit]. It falls if the server proves stricter. A stanza over it fails
// with [ErrTooLarge] and is not sent, except that a client which shares its connection
// does not enforce the default.
func (c *Client) StanzaLimit() int {
	c.sizes.mu.Lock()
	defer c.sizes.mu.Unlock()
	if limit := c.enforcedLimit(); limit > 0 {
		return limit
	}
	return DefaultStanzaLimit
}

// SetStanzaLimit sets [Client.StanzaLimit]. Zero restores the default.
func (c *Client) SetStanzaLimit(bytes int) {
	c.sizes.mu.Lock()
	defer c.sizes.mu.Unlock()
	c.sizes.limit = max(bytes, 0)
}

func (c *Client) enforcedLimit() int {
	if c.sizes.limit == 0 && c.owned != nil {
		return c.owned.StanzaLimit()
	}
	return c.sizes.limit
}

// measure returns the size of s, which is exact where it could matter, or refuses s.
func (c *Client) measure(s wire.Stanza) (int, error) {
	size := s.Estimate(leastStanzaLimit)
	c.sizes.mu.Lock()
	defer c.sizes.mu.Unlock()
	if limit := c.enforcedLimit(); limit > 0 && size > limit {
		if size = s.Size(); size > limit {
			return 0, fmt.Errorf("%w: it has %d bytes, and the limit is %d", ErrTooLarge, size, limit)
		}
	}
	c.sizes.largest = max(c.sizes.largest, size)
	return size, nil
}

// oversized learns from a connection that the server has ended over a stanza's size.
// It does not say which, nor its limit. The largest was surely too large, and limits
// are mostly powers of two.
func (c *Client) oversized() {
	z := &c.sizes
	z.mu.Lock()
	largest := z.largest
	if largest > leastStanzaLimit {
		if z.proven >= largest { // the limit was lowered
			z.proven = 0
		}
		z.limit = max(1<<(bits.Len(uint(largest-1))-1), z.proven, leastStanzaLimit)
	}
	z.mu.Unlock()

	c.mu.Lock()
	defer c.mu.Unlock()
	for id, pending := range c.pending {
		if pending.size == largest && largest > leastStanzaLimit {
			pending.done <- delivery{err: fmt.Errorf("%w: it has %d bytes, and the server ended the connection over it", ErrTooLarge, largest)}
			delete(c.pending, id)
		}
	}
}

// forget starts the count of a new login.
func (z *sizes) forget(pending map[string]*call) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.largest = 0
	for _, p := range pending {
		z.largest = max(z.largest, p.size)
	}
}
