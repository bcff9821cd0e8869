package pubsubtest

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Faults say how a [Link] mistreats stanzas, in both directions. The zero value is a
// perfect link.
type Faults struct {
	// Seed fixes the fate of the nth stanza in each direction.
	Seed uint64
	// Drop, Duplicate and Reorder are probabilities from 0 to 1. A reordered stanza
	// is held for up to 20 ms while later ones pass it.
	Drop, Duplicate, Reorder float64
	// Delay is how long every stanza takes.
	Delay time.Duration
	// Only, if set, picks the stanzas that are dropped, duplicated or reordered.
	Only func(wire.Stanza) bool
}

const maxHold = 20 * time.Millisecond

// Link is one client's connection to a [Harness]. Use it through [Link.Client], or
// as a [client.Conn] to send and read raw stanzas, but not both.
type Link struct {
	harness  *Harness
	self     wire.JID
	up, down *pipe

	mu       sync.Mutex
	faults   Faults
	dice     map[*pipe]*rand.Rand
	broken   bool
	mended   uint64            // how often
	directed map[wire.JID]bool // who has had available presence
	client   *client.Client
}

// Client returns the client that uses the link.
func (l *Link) Client() *client.Client {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.client == nil {
		l.client = client.New(l, l.self)
		l.harness.tb.Cleanup(l.client.Close)
	}
	return l.client
}

// SetFaults applies to the stanzas sent from now on.
func (l *Link) SetFaults(f Faults) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.faults = f
	l.dice = map[*pipe]*rand.Rand{l.up: rand.New(rand.NewPCG(f.Seed, 1)), l.down: rand.New(rand.NewPCG(f.Seed, 2))}
}

// Disconnect breaks the connection, and loses what was under way. As a server would,
// the harness sends unavailable presence wherever the client had sent its presence.
func (l *Link) Disconnect() {
	l.mu.Lock()
	directed := l.directed
	l.broken, l.directed = true, map[wire.JID]bool{}
	l.up.clear()
	l.down.clear()
	l.mu.Unlock()
	for to := range directed {
		l.harness.toService(l.harness.ctx, wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable, From: l.self, To: to})
	}
}

// Reconnect mends the connection. The client sees [client.ErrReconnected].
func (l *Link) Reconnect() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.broken = false
	l.mended++
	l.down.push(parcel{err: client.ErrReconnected}, 0, 0)
}

// Session counts the link's connections, as [client.Conn] describes. It is zero
// between Disconnect and Reconnect.
func (l *Link) Session() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.broken {
		return 0
	}
	return 1 + l.mended
}

// Send sends a stanza to the service, from the link's JID. On a link without faults
// the service has accepted it when Send returns.
func (l *Link) Send(ctx context.Context, st wire.Stanza) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	st.From = l.self
	st, err := transmit(st)
	if err != nil {
		return err
	}
	l.mu.Lock()
	direct := !l.broken && l.dice == nil
	if !l.broken && st.Kind == wire.Presence && st.Type == "" {
		l.directed[st.To] = true
	}
	l.mu.Unlock()
	if direct {
		l.harness.toService(ctx, st)
	} else if !l.carry(l.up, st) {
		return client.ErrDisconnected
	}
	return nil
}

// Receive returns the next stanza for the link's JID.
func (l *Link) Receive(ctx context.Context) (wire.Stanza, error) {
	next, err := l.down.pop(ctx)
	if err != nil {
		return wire.Stanza{}, err
	}
	return next.stanza, next.err
}

// carry puts a stanza on its way, and says whether the link is up.
func (l *Link) carry(p *pipe, st wire.Stanza) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.broken {
		return false
	}
	f, dice := l.faults, l.dice[p]
	if dice == nil || (f.Only != nil && !f.Only(st)) {
		p.push(parcel{stanza: st}, f.Delay, 0)
		return true
	}
	copies := 1
	if dice.Float64() < f.Duplicate {
		copies = 2
	}
	if dice.Float64() < f.Drop {
		copies = 0
	}
	for range copies {
		var hold time.Duration
		if dice.Float64() < f.Reorder {
			hold = time.Duration(1 + dice.Int64N(int64(maxHold)))
		}
		p.push(parcel{stanza: st}, f.Delay, hold)
	}
	return true
}
