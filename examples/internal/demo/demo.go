// Package demo gives the example programs a server to run against, and bots on it.
package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/examples/internal/server"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

// Main is the body of an example's main function. It gives run a minute, and exits
// with status 1 if it fails.
func Main(run func(ctx context.Context, out io.Writer) error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	err := run(ctx, os.Stdout)
	cancel()
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "FAILED:", err)
		os.Exit(1)
	}
}

// World is the example server on a loopback port, over SQLite in a temporary folder.
type World struct {
	// Service is the address of the pubsub service. Every account may create nodes.
	Service wire.JID
	// Server is the running server.
	Server *server.Server

	password string

	mu      sync.Mutex
	closers []func() error
}

// Start starts a world whose service has the given extensions and settings.
func Start(ctx context.Context, options ...pubsub.Option) (*World, error) {
	w := &World{password: rand.Text()}
	dir, err := os.MkdirTemp("", "pubsubx-")
	if err != nil {
		return nil, err
	}
	w.onClose(func() error { return os.RemoveAll(dir) })

	store, err := sqlite.Open(ctx, filepath.Join(dir, "pubsub.db"))
	if err != nil {
		return nil, errors.Join(err, w.Close())
	}
	w.onClose(store.Close)

	log := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	w.Server, err = server.Start(server.Config{Password: w.password, Store: store, Options: options, Logger: log})
	if err != nil {
		return nil, errors.Join(err, w.Close())
	}
	w.onClose(func() error { return w.Server.Close(context.WithoutCancel(ctx)) })
	w.Service = w.Server.ServiceAddress()
	return w, nil
}

// Bot is a gosrc.io/xmpp client with a pubsub client attached.
type Bot struct {
	*client.Client
	// XMPP is the library's client. Its Disconnect and Connect take the bot offline
	// and back.
	XMPP *xmpp.Client
}

// Login connects a bot over TCP as "user" or "user/resource". Any name will do.
func (w *World) Login(name string) (*Bot, error) {
	user, _, _ := strings.Cut(name, "/")
	xc, err := xmpp.NewClient(&xmpp.Config{
		TransportConfiguration: xmpp.TransportConfiguration{Address: w.Server.Addr()},
		Jid:                    user + "@" + w.Server.Domain().String() + name[len(user):],
		Credential:             xmpp.Password(w.password),
		Insecure:               true, // loopback
	}, xmpp.NewRouter(), func(error) {}) // a lost connection fails the bot's requests
	if err != nil {
		return nil, err
	}
	c, err := gosrc.Attach(xc)
	if err != nil {
		return nil, err
	}
	if err := xc.Connect(); err != nil {
		c.Close()
		return nil, fmt.Errorf("logging in as %s: %w", name, err)
	}
	w.onClose(func() error {
		c.Close()
		_ = xc.Disconnect() // it may be offline already
		return nil
	})
	return &Bot{Client: c, XMPP: xc}, nil
}

// Node logs a bot in, and returns its handle on a node of the pubsub service.
func (w *World) Node(bot, node string) (*client.Node, error) {
	b, err := w.Login(bot)
	if err != nil {
		return nil, err
	}
	return b.Node(w.Service, node), nil
}

// Close logs the bots out, stops the server and removes its files.
func (w *World) Close() (err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := len(w.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, w.closers[i]())
	}
	w.closers = nil
	return err
}

func (w *World) onClose(fn func() error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closers = append(w.closers, fn)
}
