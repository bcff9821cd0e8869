package integration

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
)

// botTypes uses each bot type once. Those that run for good end with their first news.
var botTypes = map[string]func(ctx context.Context, c *client.Client, service wire.JID) error{
	"cap.Update": func(ctx context.Context, c *client.Client, service wire.JID) error {
		_, err := cap.Update(ctx, c.Node(service, "plain"), "b", func(*wire.Element) (*wire.Element, error) { return wire.New("urn:test", "p"), nil })
		return err
	},
	"gap.Send": func(ctx context.Context, c *client.Client, service wire.JID) error {
		_, err := gap.Send(ctx, c.Node(service, "topic"), gap.Publish{Type: gap.TypeUpdate, Fields: gap.Fields(wire.New("urn:test", "p"))})
		return err
	},
	"gap.Subscriber": func(ctx context.Context, c *client.Client, service wire.JID) error {
		s := gap.Subscriber{Client: c, Service: service, Topics: []string{"topic"}, Logger: slog.New(slog.DiscardHandler)}
		for event, err := range s.Events(ctx) {
			if err != nil || event.Kind == gap.Started {
				return err
			}
		}
		return errors.New("no event")
	},
	"seq.Mirror": func(ctx context.Context, c *client.Client, service wire.JID) error {
		return untilStopped(ctx, func(ctx context.Context, stop func()) error {
			m := seq.NewMirror(c.Node(service, "plain"))
			m.OnChange, m.Logger = func(seq.Change[client.Item]) { stop() }, slog.New(slog.DiscardHandler)
			return m.Run(ctx)
		})
	},
	"queue.Worker": func(ctx context.Context, c *client.Client, service wire.JID) error {
		return untilStopped(ctx, func(ctx context.Context, stop func()) error {
			w := queue.Worker{Node: c.Node(service, "jobs"), Logger: slog.New(slog.DiscardHandler), Handle: func(_ context.Context, job *queue.Job) error {
				job.OnCommit(stop)
				return nil
			}}
			return w.Run(ctx)
		})
	},
}

func untilStopped(ctx context.Context, run func(ctx context.Context, stop func()) error) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	if err := run(ctx, stop); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

// moodyServer is a bot's server that can be slow, forbid all as ejabberd does, or end the connection.
type moodyServer struct {
	*pubsubtest.Link
	queued chan wire.Stanza
	in     chan wire.Stanza
	fatal  chan error

	mu        sync.Mutex
	forbidden time.Time // until when
	pause     time.Duration
	waiting   map[string]bool // the requests that are held up
	repeated  []string
}

func forEachBotType(t *testing.T, test func(t *testing.T, server *moodyServer, use func() error)) {
	for name, use := range botTypes {
		t.Run(name, func(t *testing.T) {
			withMoodyServer(t, func(ctx context.Context, t *testing.T, server *moodyServer, jobs *client.Node) {
				test(t, server, func() error { return use(ctx, jobs.Client(), jobs.Service()) })
			})
		})
	}
}

func withMoodyServer(t *testing.T, test func(context.Context, *testing.T, *moodyServer, *client.Node)) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		h := pubsubtest.New(t, nil, cap.Extension(), queue.Extension(), seq.Extension(), gap.Extension(), caching.Extension())
		owner := h.Client("bot@example.org/setup")
		require.NoError(t, botTypes["gap.Send"](ctx, owner, h.Address))
		require.NoError(t, botTypes["cap.Update"](ctx, owner, h.Address))
		require.NoError(t, queue.Manager{Node: owner.Node(h.Address, "jobs")}.Create(ctx, queue.Policy{LockTimeout: 10 * time.Minute}))
		_, err := owner.Node(h.Address, "jobs").Publish(ctx, client.Item{Payload: wire.New("urn:test", "p")})
		require.NoError(t, err)

		const self = "bot@example.org/desk"
		server := &moodyServer{
			Link: h.Link(self), queued: make(chan wire.Stanza, 4096), in: make(chan wire.Stanza), fatal: make(chan error, 1), waiting: map[string]bool{},
		}
		var pumps sync.WaitGroup
		defer pumps.Wait()
		defer cancel()
		pumps.Go(func() { server.route(ctx) })
		pumps.Go(func() {
			for s, err := server.Link.Receive(ctx); err == nil; s, err = server.Link.Receive(ctx) {
				server.deliver(ctx, s)
			}
		})
		c := client.New(server, wire.MustParseJID(self))
		defer c.Close()
		test(ctx, t, server, c.Node(h.Address, "jobs"))
	})
}

func (m *moodyServer) Send(_ context.Context, s wire.Stanza) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if request := s.First(); s.IsRequest() && request.Attr("node") != wire.NSPubSubX+"#probe" {
		if m.waiting[request.String()] {
			m.repeated = append(m.repeated, request.String())
		}
		m.waiting[request.String()] = true
	}
	m.queued <- s
	return nil
}

func (m *moodyServer) route(ctx context.Context) {
	for {
		var s wire.Stanza
		select {
		case s = <-m.queued:
		case <-ctx.Done():
			return
		}
		m.mu.Lock()
		pause, forbidden := m.pause, time.Now().Before(m.forbidden)
		held := m.waiting[s.First().String()]
		m.mu.Unlock()
		if held {
			select {
			case <-time.After(pause):
			case <-ctx.Done():
			}
		}
		m.mu.Lock()
		delete(m.waiting, s.First().String())
		m.mu.Unlock()
		if !forbidden {
			_ = m.Link.Send(ctx, s)
		} else if s.IsRequest() {
			m.deliver(ctx, s.Refuse(&wire.Error{Type: wire.Auth, Condition: wire.Forbidden, Echo: s.First()}))
		}
	}
}

func (m *moodyServer) deliver(ctx context.Context, s wire.Stanza) {
	select {
	case m.in <- s:
	case <-ctx.Done():
	}
}

func (m *moodyServer) Receive(ctx context.Context) (wire.Stanza, error) {
	select {
	case s := <-m.in:
		return s, nil
	case err := <-m.fatal:
		return wire.Stanza{}, err
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}

func TestNoBotTypeRepeatsARequestThatIsHeldUp(t *testing.T) {
	forEachBotType(t, func(t *testing.T, server *moodyServer, use func() error) {
		server.pause = 45 * time.Second
		require.NoError(t, use())
		assert.Empty(t, server.repeated)
	})
}

func TestEveryBotTypeTakesAServersForbiddenForAnOutage(t *testing.T) {
	forEachBotType(t, func(t *testing.T, server *moodyServer, use func() error) {
		server.forbidden = time.Now().Add(time.Minute)
		err := use()
		if strings.HasSuffix(t.Name(), "gap.Send") { // it only writes, and repeats nothing
			require.True(t, client.Temporary(err), err)
			return
		}
		require.NoError(t, err)
	})
}

func TestEveryBotTypeReturnsWhatEndedItsConnection(t *testing.T) {
	forEachBotType(t, func(t *testing.T, server *moodyServer, use func() error) {
		cause := errors.New("the password has changed")
		server.pause = time.Minute
		time.AfterFunc(time.Second, func() { server.fatal <- cause })
		require.ErrorIs(t, use(), cause)
	})
}

func TestAnIdleWorkerReturnsWhatEndedItsConnection(t *testing.T) {
	withMoodyServer(t, func(ctx context.Context, t *testing.T, server *moodyServer, jobs *client.Node) {
		cause := errors.New("the password has changed")
		time.AfterFunc(time.Second, func() { server.fatal <- cause })
		w := queue.Worker{Node: jobs, Handle: func(context.Context, *queue.Job) error { return nil }}
		require.ErrorIs(t, w.Run(ctx), cause)
	})
}
