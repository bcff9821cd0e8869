// Package daemon is pubsubd without its command line: a service, a store and a
// component connection, with logs and metrics.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Config is what pubsubd's flags come to.
type Config struct {
	Server string
	Domain wire.JID
	Secret string
	Store  string

	// OtherSecrets are what else the text of the secret may stand for.
	OtherSecrets []string

	// FormerDomain is the flag's text as RFC 7622 spells it, if it does.
	FormerDomain wire.JID

	// Creators are bare JIDs and domains; none means the parent of Domain.
	Creators      []wire.JID
	AnyoneCreates bool
	NobodyCreates bool
	Admins        []wire.JID
	Profile       pubsub.Profile
	Extensions    []pubsub.Option
	Limits        pubsub.Limits

	// Metrics is the address of the HTTP listener, or empty for none.
	Metrics                     string
	ServerTimeout, DrainTimeout time.Duration
	Logger                      *slog.Logger
}

// ErrLimits says that [Config.Limits] cannot be used, so that starting again is futile.
var ErrLimits = errors.New("check the -max-* flags")

// Version describes the running binary.
func Version() string {
	version := "(unknown)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		version = info.Main.Version
	}
	return version + " " + runtime.Version()
}

// heapFloor is how much garbage may always gather between collections. Go collects
// whenever the heap has doubled, which for a small one is every few hundred requests.
const heapFloor = 16 << 20

// Run serves until ctx ends, and then finishes the requests that it has accepted.
func Run(ctx context.Context, c Config) (err error) {
	defer runtime.KeepAlive(make([]byte, heapFloor)) // never touched, so not resident

	created := isNewFile(c.Store)
	db, err := openServed(ctx, c.Store)
	if err != nil {
		return fmt.Errorf("cannot open -store: %w", err)
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	ctx, removed := whileStored(ctx, db)
	defer func() { err = errors.Join(removed(), err) }()

	if c.Domain, err = c.storedDomain(ctx, db); err != nil {
		return err
	}
	c.logStore(ctx, db, created)

	metrics, connected := newMetrics(), make(chan struct{}, 1)
	logConnection, sent := c.connectionLog(), &traffic{start: time.Now()}
	component := gosrc.NewComponent(gosrc.ComponentConfig{
		Server: c.Server, Domain: c.Domain, Secret: c.Secret, OtherSecrets: c.OtherSecrets, Addresses: Addresses,
		Limits:  wire.Limits{Size: c.Limits.StanzaSize, Depth: c.Limits.Depth},
		Timeout: c.ServerTimeout,
		Dial:    sent.dial,
		Logger:  c.Logger,
		OnState: func(err error) {
			metrics.connection(err)
			logConnection(err)
			if err == nil && len(connected) == 0 { // calls do not overlap
				connected <- struct{}{}
			}
		},
	})
	options := []pubsub.Option{
		pubsub.WithCreators(c.mayCreate()), pubsub.WithAdmins(c.Admins...), pubsub.WithAddressRules(Addresses),
		pubsub.WithProfile(c.Profile), pubsub.WithLimits(c.Limits), pubsub.WithLogger(c.Logger),
	}
	if c.Metrics != "" {
		probe, queues := &writeProbe{store: db, log: c.Logger}, newCensus(c.Domain)
		metrics.registry.MustRegister(readings(probe.collect), usageReadings(db), readings(queues.collect))
		stop, err := metrics.serve(c.Metrics, c.Logger, health{component, sent, probe})
		if err != nil {
			return fmt.Errorf("cannot listen on -metrics: %w", err)
		}
		defer stop()
		options = append(options, pubsub.WithObserver(metrics.observer()), queues.extension())
	}
	service, err := pubsub.New(db, component.Send, append(options, c.Extensions...)...)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrLimits, err)
	}

	metrics.registry.MustRegister(loadReadings(service, sent))

	c.Logger.Info("starting", "version", Version(), "domain", c.Domain)
	watching, stop := context.WithCancel(ctx)
	var watchers sync.WaitGroup
	defer watchers.Wait()
	defer stop()
	watchers.Go(func() { c.probe(watching, service, connected) })
	watchers.Go(func() { stallWatch{service, db, component, sent, c.Logger, metrics.stalls}.run(watching) })
	return c.serve(ctx, component, service)
}

// probe learns again who is online each time the connection is made, since presence that was
// sent without it is lost.
func (c *Config) probe(ctx context.Context, service *pubsub.Service, connected <-chan struct{}) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-connected:
		}
		if err := service.Probe(ctx, c.Domain); err != nil && ctx.Err() == nil && !errors.Is(err, pubsub.ErrClosed) {
			c.Logger.Warn("cannot ask who is online", "error", err)
		}
	}
}

func (c *Config) serve(ctx context.Context, component *gosrc.Component, service *pubsub.Service) error {
	// The connection outlives ctx, to carry the last answers.
	lasting := context.WithoutCancel(ctx)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	ended, ready := make(chan error, 1), make(chan struct{})
	go func() {
		defer stop()
		ended <- component.Run(lasting, c.handler(service, ready))
	}()
	// Beside the connection, because it may end subscriptions and say so.
	startErr := service.Respell(ctx, c.Domain)
	if startErr == nil {
		close(ready)
		<-ctx.Done()
	} else if ctx.Err() != nil {
		startErr = nil
	}

	c.Logger.Info("stopping")
	draining, cancel := context.WithTimeout(lasting, c.DrainTimeout)
	defer cancel()
	drainErr := component.Shutdown(draining, service.Close)
	if err := <-ended; err != nil {
		return fmt.Errorf("%w: %s", err, c.advice(err, false))
	}
	if startErr != nil {
		return fmt.Errorf("cannot upgrade -store: %w", startErr)
	}
	if drainErr != nil {
		return fmt.Errorf("requests were still unfinished after -drain-timeout: %w", drainErr)
	}
	c.Logger.Info("stopped")
	return nil
}

func (c *Config) mayCreate() func(service, entity wire.JID) bool {
	creators := c.Creators
	if len(creators) == 0 && !c.AnyoneCreates && !c.NobodyCreates {
		_, rest, _ := strings.Cut(c.Domain.String(), ".")
		if parent, err := Addresses.ParseJID(rest); err == nil {
			creators = []wire.JID{parent}
		} else {
			c.Logger.Warn("only -admins may create nodes, because -domain has no parent; set -creators")
		}
	}
	return func(_, entity wire.JID) bool {
		return c.AnyoneCreates || slices.Contains(creators, entity) || slices.Contains(creators, entity.Domain())
	}
}
