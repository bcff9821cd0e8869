// Package inproc gives Examples, which have no testing.T for pubsubtest, clients of a
// service in the same process.
package inproc

import (
	"context"
	"sync"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// Service is a service on a memory store.
type Service struct {
	*pubsub.Service
	// Address is pubsub.example.org.
	Address wire.JID

	mu    sync.Mutex
	conns []*conn
}

// Start starts a service, and panics if the options are wrong.
func Start(opts ...pubsub.Option) *Service {
	s := &Service{Address: wire.MustParseJID("pubsub.example.org")}
	var err error
	if s.Service, err = pubsub.New(memory.New(), s.route, opts...); err != nil {
		panic(err)
	}
	return s
}

// Client connects a client with a full JID.
func (s *Service) Client(jid string) *client.Client {
	c := &conn{service: s.Service, inbox: make(chan wire.Stanza)}
	c.client = client.New(c, wire.MustParseJID(jid))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns = append(s.conns, c)
	return c.client
}

// Node connects a client, and returns its handle on a node.
func (s *Service) Node(jid, name string) *client.Node { return s.Client(jid).Node(s.Address, name) }

// Close ends the service and its clients.
func (s *Service) Close() {
	_ = s.Service.Close(context.Background()) // fails only when its context ends
	for _, c := range s.connected() {
		c.client.Close()
	}
}

func (s *Service) connected() []*conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.conns
}

func (s *Service) route(_ context.Context, stanzas []wire.Stanza) error {
	for _, st := range stanzas {
		for _, c := range s.connected() {
			if self := c.client.Self(); st.To == self || st.To == self.Bare() {
				select {
				case c.inbox <- st:
				case <-c.client.Done():
				}
			}
		}
	}
	return nil
}

type conn struct {
	service *pubsub.Service
	client  *client.Client
	inbox   chan wire.Stanza
}

func (c *conn) Send(ctx context.Context, st wire.Stanza) error { return c.service.Handle(ctx, st) }

func (c *conn) Receive(ctx context.Context) (wire.Stanza, error) {
	select {
	case st := <-c.inbox:
		return st, nil
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}
