package pubsubtest

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"testing"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// Harness is a [pubsub.Service] with a stand-in for the XMPP server around it.
// Stanzas pass through their serialised form. Everything ends with the test.
type Harness struct {
	// Address is the service's: pubsub.example.org. Users of example.org may create
	// nodes on it.
	Address wire.JID

	tb    testing.TB
	store pubsub.Store
	opts  []pubsub.Option
	ctx   context.Context
	pumps sync.WaitGroup

	mu      sync.Mutex
	service *pubsub.Service
	links   map[wire.JID][]*Link // by bare JID
	bounces *pipe
}

// New starts a service over store, or over a new memory store if that is nil.
func New(tb testing.TB, store pubsub.Store, opts ...pubsub.Option) *Harness {
	tb.Helper()
	if store == nil {
		store = memory.New()
	}
	ctx, cancel := context.WithCancel(context.Background())
	h := &Harness{
		Address: wire.MustParseJID("pubsub.example.org"),
		tb:      tb, store: store, opts: opts, ctx: ctx,
		links: map[wire.JID][]*Link{}, bounces: newPipe(),
	}
	tb.Cleanup(func() {
		h.Stop()
		cancel()
		h.pumps.Wait()
	})
	h.pump(h.bounces)
	h.Restart()
	return h
}

// Service returns the running service, or nil after [Harness.Stop].
func (h *Harness) Service() *pubsub.Service {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.service
}

// Stop closes the service. Until [Harness.Restart], requests to it get an error of
// type wait, as from a server whose component is down.
func (h *Harness) Stop() {
	h.mu.Lock()
	service := h.service
	h.service = nil
	h.mu.Unlock()
	if service != nil {
		if err := service.Close(h.ctx); err != nil {
			h.tb.Errorf("closing the service: %v", err)
		}
	}
}

// Restart replaces the service with a new one over the same store. Clients stay
// connected and are not told. Options, if given, replace the earlier ones.
func (h *Harness) Restart(opts ...pubsub.Option) {
	h.tb.Helper()
	h.Stop()
	if len(opts) > 0 {
		h.opts = opts
	}
	log := pubsub.WithLogger(slog.New(slog.NewTextHandler(h.tb.Output(), nil)))
	service, err := pubsub.New(h.store, h.fromService, append([]pubsub.Option{log}, h.opts...)...)
	if err != nil {
		h.tb.Fatalf("starting the service: %v", err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.service = service
}

// Client connects a client with a full JID, over a link without faults.
func (h *Harness) Client(jid string) *client.Client {
	h.tb.Helper()
	return h.Link(jid).Client()
}

// Link connects a full JID, and returns its link.
func (h *Harness) Link(jid string) *Link {
	h.tb.Helper()
	self, err := wire.PRECIS.ParseJID(jid)
	if err != nil {
		h.tb.Fatalf("connecting %q: %v", jid, err)
	}
	l := &Link{harness: h, self: self, up: newPipe(), down: newPipe(), directed: map[wire.JID]bool{}}
	h.pump(l.up)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.links[self.Bare()] = append(h.links[self.Bare()], l)
	return l
}

// pump hands the service what comes out of a pipe.
func (h *Harness) pump(p *pipe) {
	h.pumps.Go(func() {
		for {
			next, err := p.pop(h.ctx)
			if err != nil {
				return
			}
			h.toService(h.ctx, next.stanza)
		}
	})
}

func (h *Harness) toService(ctx context.Context, st wire.Stanza) {
	if service := h.Service(); service != nil && service.Handle(ctx, st) == nil {
		return
	}
	if st.IsRequest() {
		h.toClients(st.Refuse(wire.NewError(wire.Wait, wire.RemoteServerTimeout, "the service is not running")))
	}
}

// transmit writes a stanza and reads it back.
func transmit(st wire.Stanza) (wire.Stanza, error) {
	e, err := wire.Parse(st.String())
	if err != nil {
		return wire.Stanza{}, err
	}
	return wire.AsRouted.DecodeStanza(e)
}

func (h *Harness) fromService(_ context.Context, stanzas []wire.Stanza) error {
	for _, sent := range stanzas {
		st, err := transmit(sent)
		if err != nil {
			h.tb.Errorf("the service sent a stanza that cannot be read: %v\n%s", err, sent)
			continue
		}
		bounces := st.IsRequest() || (st.Kind == wire.Message && st.Type != wire.TypeHeadline && st.Type != wire.TypeError)
		if !h.toClients(st) && bounces {
			h.bounces.push(parcel{stanza: st.Refuse(wire.NewError(wire.Cancel, wire.ServiceUnavailable, ""))}, 0, 0)
		}
	}
	return nil
}

// toClients delivers to a full JID, or to every resource of a bare one, and says
// whether anybody was connected.
func (h *Harness) toClients(st wire.Stanza) (delivered bool) {
	h.mu.Lock()
	links := slices.Clone(h.links[st.To.Bare()])
	h.mu.Unlock()
	for _, l := range links {
		if (st.To.IsBare() || st.To == l.self) && l.carry(l.down, st) {
			delivered = true
		}
	}
	return delivered
}
