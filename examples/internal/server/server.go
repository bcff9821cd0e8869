// Package server is a small XMPP server that embeds a pubsub service, with personal
// eventing for its accounts. All that it does for pubsub is in embed.go; the other
// files are what any server has already.
//
// It is for trying things out. It listens on loopback only, because it has no TLS,
// and it has no federation, offline storage or blocking.
package server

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

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

// Config describes a [Server]. Store and Password are required.
type Config struct {
	// Addr is a loopback IP address and a port. Empty means a free port of 127.0.0.1.
	Addr string
	// Domain is where the accounts are. Zero means localhost.
	Domain wire.JID
	// Users are the names of the accounts. With none, every name is an account.
	Users []string
	// Password is every account's password.
	Password string
	// Store holds the nodes and the rosters. The server does not close it.
	Store pubsub.Store
	// Options are the service's extensions and settings.
	Options []pubsub.Option
	// Backlog is how many bytes may wait for a client before it is disconnected.
	// Zero means 16 MiB.
	Backlog int
	// Logger gets logins and failures. Nil discards them.
	Logger *slog.Logger
}

// Server is a running XMPP server.
type Server struct {
	config   Config
	log      *slog.Logger
	address  wire.JID   // of the pubsub service
	accounts []wire.JID // of Config.Users
	listener net.Listener

	pubsub  *pubsub.Service
	later   chan wire.Stanza
	rosters *seq.Rosters
	caps    *lru.Cache[capsKey, []string] // verified capabilities, as the nodes they ask for

	// presenceTurn is held while a presence is handled, so that one which changes
	// two rosters is not seen half done. It is taken before mu.
	presenceTurn sync.Mutex

	// mu is never held while calling the service, which calls back.
	mu       sync.Mutex
	sessions map[wire.JID][]*session // by account

	stop        context.CancelFunc
	connections sync.WaitGroup
}

// Start listens and serves until [Server.Close].
func Start(config Config) (*Server, error) {
	listener, err := listen(cmp.Or(config.Addr, "127.0.0.1:0"))
	if err != nil {
		return nil, fmt.Errorf("server: %w", err)
	}
	s, err := start(listener, config)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("server: %w", err), listener.Close())
	}
	return s, nil
}

func start(listener net.Listener, config Config) (*Server, error) {
	s, err := newServer(config)
	if err != nil {
		return nil, err
	}
	if err := s.startPubSub(); err != nil {
		return nil, err
	}
	s.rosters.Use(s.pubsub)
	ctx, stop := context.WithCancel(context.Background())
	s.listener, s.stop = listener, stop
	s.connections.Go(func() { s.catchUp(ctx) })
	s.connections.Go(func() { s.accept(ctx) })
	return s, nil
}

func newServer(config Config) (_ *Server, err error) {
	if config.Password == "" {
		return nil, errors.New("the accounts need a password")
	}
	config.Domain = cmp.Or(config.Domain, wire.MustParseJID("localhost"))
	if config.Domain != config.Domain.Domain() {
		return nil, fmt.Errorf("%s is not a domain", config.Domain)
	}
	config.Backlog = cmp.Or(config.Backlog, 16<<20)
	s := &Server{
		config:   config,
		log:      cmp.Or(config.Logger, slog.New(slog.DiscardHandler)),
		sessions: map[wire.JID][]*session{},
		later:    make(chan wire.Stanza, 4096),
	}
	s.rosters = seq.NewRosters(func(st wire.Stanza) { _ = s.deliver(st) }) // a session that has just ended needs no push
	for _, user := range config.Users {
		account, err := s.accountOf(user)
		if err != nil {
			return nil, err
		}
		s.accounts = append(s.accounts, account)
	}
	if s.address, err = wire.ParseJID("pubsub." + config.Domain.String()); err != nil {
		return nil, err
	}
	s.caps, err = lru.New[capsKey, []string](1024)
	return s, err
}

func listen(addr string) (net.Listener, error) {
	host, _, _ := net.SplitHostPort(addr)
	if !net.ParseIP(host).IsLoopback() {
		return nil, fmt.Errorf("%q is not a loopback address and port, such as 127.0.0.1:5222: passwords would cross the network unencrypted", addr)
	}
	return net.Listen("tcp", addr)
}

func (s *Server) accept(ctx context.Context) {
	for {
		conn, err := s.listener.Accept()
		if err == nil {
			s.connections.Go(func() { s.serve(ctx, conn) })
			continue
		}
		if errors.Is(err, net.ErrClosed) {
			return
		}
		// Others pass, as when the process has run out of file descriptors.
		s.log.Error("cannot accept a client", "error", err)
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return
		}
	}
}

// Addr returns the host and port that clients connect to.
func (s *Server) Addr() string { return s.listener.Addr().String() }

// Domain returns the domain of the accounts.
func (s *Server) Domain() wire.JID { return s.config.Domain }

// ServiceAddress returns the address of the pubsub service: pubsub.DOMAIN.
func (s *Server) ServiceAddress() wire.JID { return s.address }

// Service returns the embedded service.
func (s *Server) Service() *pubsub.Service { return s.pubsub }

// Close disconnects the clients, and lets the service finish what it has accepted
// for as long as ctx lasts.
func (s *Server) Close(ctx context.Context) error {
	err := s.listener.Close()
	s.stop()
	s.connections.Wait()
	return errors.Join(err, s.pubsub.Close(ctx))
}

// accountOf returns the bare JID for a user name.
func (s *Server) accountOf(user string) (wire.JID, error) {
	account, err := wire.ParseJID(user + "@" + s.config.Domain.String())
	if err != nil || !account.IsBare() {
		return wire.JID{}, fmt.Errorf("%q is not a user name", user)
	}
	return account, nil
}

// isAccount says whether jid is the bare JID of an account that exists.
func (s *Server) isAccount(jid wire.JID) bool {
	if len(s.accounts) > 0 {
		return slices.Contains(s.accounts, jid)
	}
	return jid.IsBare() && jid.Local() != "" && jid.Domain() == s.config.Domain
}
