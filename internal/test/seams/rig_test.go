package seams

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
)

var address = wire.MustParseJID("pubsub.example.org")

// heartbeat is no round number, so that a link's timer never ties with a node's.
const heartbeat = 20*time.Second + 300*time.Microsecond

// setup is how a service is started.
type setup struct {
	Off    []string // the extensions that are left out
	Admins []wire.JID
	// Zero leaves a limit at its default.
	ItemsPerNode, ItemsPerRequest, Tombstones int
}

func (s setup) has(extension string) bool { return !slices.Contains(s.Off, extension) }

// rosters holds each account's contacts.
type rosters map[wire.JID][]pubsub.Contact

// input is what happens to a service at one moment. One of its fields is set.
type input struct {
	stanzas []wire.Stanza // in one write
	pause   time.Duration
	restart *setup
	rosters rosters
}

// output is a stanza from the service.
type output struct {
	wire.Stanza
	at time.Time
}

// rig runs a service inside a synctest bubble, so that the same inputs give the same outputs.
type rig struct {
	t       *testing.T
	store   pubsub.Store
	service *pubsub.Service

	mu      sync.Mutex
	rosters rosters
	outputs []output
	logged  strings.Builder
}

func newRig(t *testing.T, store string) *rig {
	r := &rig{t: t, store: teststore.Open(t, store)}
	r.start(setup{})
	t.Cleanup(r.stop)
	return r
}

func (r *rig) start(s setup) {
	options := []pubsub.Option{
		pubsub.WithRosters(r), pubsub.WithAdmins(s.Admins...),
		pubsub.WithLogger(slog.New(slog.NewTextHandler(&r.logged, &slog.HandlerOptions{Level: slog.LevelWarn}))),
		pubsub.WithLimits(pubsub.Limits{ItemsPerNode: s.ItemsPerNode, ItemsPerRequest: s.ItemsPerRequest, Tombstones: s.Tombstones}),
	}
	// Nobody answers a link's stanzas, which must not close it.
	links := gap.Extension(gap.WithHeartbeat(heartbeat), gap.WithLimits(gap.Limits{Silence: 24 * time.Hour}))
	for _, e := range []pubsub.Extension{cap.Extension(), queue.Extension(), caching.Extension(), seq.Extension(), lagging(links)} {
		if s.has(e.Name) {
			options = append(options, e)
		}
	}
	var err error
	r.service, err = pubsub.New(laggingStore{r.store}, r.send, options...)
	require.NoError(r.t, err)
}

func (r *rig) stop() { require.NoError(r.t, r.service.Close(context.WithoutCancel(r.t.Context()))) }

func (r *rig) send(_ context.Context, stanzas []wire.Stanza) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, st := range stanzas {
		r.outputs = append(r.outputs, output{st, time.Now()})
	}
	return nil
}

// Contacts implements [pubsub.Rosters].
func (r *rig) Contacts(_ context.Context, account wire.JID) ([]pubsub.Contact, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.rosters[account], nil
}

// feed gives the service an input, and returns all that it sends until it is idle.
func (r *rig) feed(in input) []output {
	switch {
	case in.restart != nil:
		r.stop()
		r.start(*in.restart)
	case in.rosters != nil:
		r.mu.Lock()
		r.rosters = in.rosters
		r.mu.Unlock()
	}
	for _, st := range in.stanzas {
		require.NoError(r.t, r.service.Handle(r.t.Context(), st))
	}
	// Long enough for a link that paces itself, and odd for the reason that heartbeat is.
	time.Sleep(in.pause + 47*time.Millisecond)
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	outputs := r.outputs
	r.outputs = nil
	return outputs
}

// stored reads a node behind the service's back, where no request could mend it first.
func (r *rig) stored(name string) (revision uint64, items []pubsub.Item) {
	require.NoError(r.t, r.store.View(r.t.Context(), func(tx pubsub.StoreTx) error {
		n, err := tx.Node(pubsub.NodeKey{Service: address, Node: name})
		if err != nil {
			return err
		}
		state, exists, err := n.State()
		if revision = state.Revision; exists && state.Items > 0 {
			items, err = n.Items(pubsub.ItemQuery{Limit: state.Items + 1, NoPayload: true})
		}
		return err
	}))
	return revision, items
}

type laggard struct{}

// lagging has an extension's own goroutine read the store only once the requests are done.
// That settles their race one way, and it is the way in which a link can miss the most.
func lagging(e pubsub.Extension) pubsub.Extension {
	build := e.PerService
	e.PerService = func() pubsub.Extension {
		built := build()
		run := built.Run
		built.Run = func(ctx context.Context, s *pubsub.Service) { run(context.WithValue(ctx, laggard{}, true), s) }
		return built
	}
	return e
}

type laggingStore struct{ pubsub.Store }

func (s laggingStore) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	if ctx.Value(laggard{}) != nil {
		time.Sleep(time.Microsecond)
	}
	return s.Store.View(ctx, fn)
}

func (s laggingStore) Info() pubsub.StoreInfo { return s.Store.(pubsub.Describer).Info() }
