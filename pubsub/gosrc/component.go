package gosrc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Handler takes one incoming stanza, as a pubsub.Service's Handle does. An error
// means that it will not answer. A request is then refused with that error if it
// is a [*wire.Error] or a bare [wire.Condition], and else with a temporary
// service-unavailable.
type Handler func(ctx context.Context, s wire.Stanza) error

// refusal rejects a request that a [Handler] failed on.
func refusal(request *wire.Element, err error) *wire.Rejected {
	cause, ok := errors.AsType[*wire.Error](err)
	if !ok {
		cause = wire.NewError(wire.Wait, wire.ServiceUnavailable, "the service is not taking requests")
	}
	return &wire.Rejected{Head: request, Err: cause}
}

// ComponentConfig says how to reach a server as a component.
type ComponentConfig struct {
	// Server is the host:port of the server's component listener.
	Server string
	// Domain is the component's address.
	Domain wire.JID
	// Secret is the password that the server has for Domain.
	Secret string
	// OtherSecrets are tried in turn if the server refuses Secret.
	OtherSecrets []string
	// Addresses are the server's rules for addresses: [wire.Stringprep] for Prosody and
	// ejabberd. Give the service the same.
	Addresses wire.AddressRules

	// Limits bound incoming stanzas. Past one, the stanza gets an error and the
	// connection lives.
	Limits wire.Limits
	// Timeout is how long the server may be silent, though probed, or refuse to
	// read, before it counts as dead. Zero means 30 seconds.
	Timeout time.Duration
	// Dial opens the connection, for example through TLS. Nil means plain TCP.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// OnState, if set, is called with nil after each handshake, and with the cause
	// after each loss or failed attempt that will be retried. It must not block.
	OnState func(err error)
	// Logger hears of rejected stanzas, at debug level, and of losses and failed
	// attempts unless OnState is set; nil means [slog.Default].
	Logger *slog.Logger
}

// Component is an XEP-0114 connection that keeps itself up, keeps stanzas in
// order and writes them in batches. It owns its socket, because an
// xmpp.Transport has no deadlines, cannot be interrupted, and may hold the first
// stanzas in a buffer that only its own parser can read.
type Component struct {
	config   ComponentConfig
	draining context.Context // ends when no new connection is wanted
	drain    context.CancelFunc

	mu      sync.Mutex
	link    *link         // nil while disconnected
	changed chan struct{} // closed and replaced when link is
}

// NewComponent returns a component that [Component.Run] will connect.
func NewComponent(config ComponentConfig) *Component {
	config.Timeout = cmp.Or(max(config.Timeout, 0), 30*time.Second)
	if config.Dial == nil {
		config.Dial = new(net.Dialer).DialContext
	}
	config.Logger = cmp.Or(config.Logger, slog.Default())
	if config.OnState == nil {
		config.OnState = func(err error) {
			if err != nil {
				config.Logger.Warn("gosrc: no connection; will try again", "server", config.Server, "error", err)
			}
		}
	}
	c := &Component{config: config, changed: make(chan struct{})}
	c.draining, c.drain = context.WithCancel(context.Background())
	return c
}

// Run connects and passes each stanza to handle, one at a time; while handle
// blocks, the server waits. It retries until the server is there and after every
// loss, first within a second and then at most ten seconds apart. Call it once.
//
// It returns nil after [Component.Shutdown], and the context's error, with the
// connection cut, when ctx ends. If the server rejects the secret or the domain
// before it has ever accepted them, Run returns that [*StreamError].
func (c *Component) Run(ctx context.Context, handle Handler) error {
	defer c.drain()
	if c.config.Domain.IsZero() {
		return errors.New("gosrc: the component has no domain")
	}
	retrying, stop := context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(c.draining, stop)()

	delays := &backoff.ExponentialBackOff{
		InitialInterval: 250 * time.Millisecond, MaxInterval: 8 * time.Second, Multiplier: 1.5, RandomizationFactor: 0.25,
	}
	for accepted := false; retrying.Err() == nil; {
		l, err := c.connect(retrying)
		if err == nil {
			accepted = true
			delays.Reset()
			err = c.serve(ctx, l, handle)
		} else if !accepted && misconfigured(err) {
			return fmt.Errorf("gosrc: %w", err)
		}
		if c.draining.Err() != nil || ctx.Err() != nil {
			break
		}
		c.config.OnState(err)
		select {
		case <-time.After(delays.NextBackOff()):
		case <-retrying.Done():
		}
	}
	return ctx.Err()
}

// connect dials with each secret, starting with the one that worked last.
func (c *Component) connect(ctx context.Context) (*link, error) {
	for left := len(c.config.OtherSecrets); ; left-- {
		l, err := dial(ctx, &c.config)
		if ended, ok := errors.AsType[*StreamError](err); !ok || ended.Condition != "not-authorized" || left == 0 {
			return l, err
		}
		secrets := slices.Concat(c.config.OtherSecrets, []string{c.config.Secret})
		c.config.Secret, c.config.OtherSecrets = secrets[0], secrets[1:]
	}
}

func misconfigured(err error) bool {
	ended, ok := errors.AsType[*StreamError](err)
	return ok && (ended.Condition == "not-authorized" || ended.Condition == "host-unknown")
}

// serve makes l the current link until it ends, and returns the cause.
func (c *Component) serve(ctx context.Context, l *link, handle Handler) error {
	defer l.cutWith(ctx)()
	c.setLink(l)
	defer c.setLink(nil)
	if c.draining.Err() != nil { // Shutdown may have looked too early to see l
		return l.cut(client.ErrDisconnected)
	}
	c.config.OnState(nil)
	return l.serve(ctx, handle)
}

func (c *Component) setLink(l *link) {
	c.mu.Lock()
	defer c.mu.Unlock()
	close(c.changed)
	c.link, c.changed = l, make(chan struct{})
}

func (c *Component) current() (*link, <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.link, c.changed
}

// Connected reports whether the server has accepted the current connection.
func (c *Component) Connected() bool {
	l, _ := c.current()
	return l != nil
}

// Send writes stanzas in order. It is a pubsub.SendFunc.
//
// While the connection is down it waits for the next one, which holds up the
// service instead of filling memory; once [Component.Shutdown] has begun or Run
// has returned, it fails with [client.ErrDisconnected]. A batch whose write fails is not
// repeated, since part of it may have arrived.
func (c *Component) Send(ctx context.Context, stanzas []wire.Stanza) error {
	for {
		l, changed := c.current()
		if l != nil && l.alive.Err() == nil {
			return l.send(ctx, stanzas...)
		}
		select {
		case <-changed:
		case <-c.draining.Done():
			return client.ErrDisconnected
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Shutdown stops reconnecting, calls drain while the connection still carries
// stanzas, and then closes the stream, which ends [Component.Run]. Drain is
// usually the service's Close, and may be nil; its error is returned. When ctx
// ends the connection is cut.
func (c *Component) Shutdown(ctx context.Context, drain func(context.Context) error) (err error) {
	c.drain()
	if l, _ := c.current(); l != nil {
		defer l.cutWith(ctx)()
		defer l.finish()
	}
	if drain == nil {
		return nil
	}
	return drain(ctx)
}
