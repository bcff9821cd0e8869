package pubsub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pubsubx/pubsubx/pubsub/internal/outbox"
	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/internal/sched"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// ErrClosed is returned by a [Service] that has been closed.
var ErrClosed = sched.ErrClosed

// SendFunc routes stanzas for a [Service]. Calls do not overlap, and have the
// stanzas in the order in which they must leave. The slice is reused afterwards,
// and payloads are shared and must not be modified.
//
// While it blocks the service waits, so it must return when ctx ends, and must not
// call the Service: hand bounces to [Service.Handle] from another goroutine.
// An error is logged, and the stanzas are not sent again.
type SendFunc func(ctx context.Context, stanzas []wire.Stanza) error

// Service is a publish-subscribe service. Its methods are safe for concurrent use.
type Service struct {
	settings
	*registry
	store Store
	info  StoreInfo

	queue *scheduler
	out   *outbox.Outbox
	alarm *alarm
	clock clockWatch

	loggedFloor atomic.Uint64

	configs   *lru.Cache[string, *Config]
	audiences *lru.Cache[NodeKey, cachedAudience]
	online    *lru.Cache[presenceKey, []string]
	counts    *lru.Cache[countKey, knownCount]
	sessions  sessions

	unmetered *lru.Cache[wire.JID, struct{}] // services whose roots keep no sums

	underWay transactions

	damage        *damageLog
	report        func(Damage)
	damagedConfig *Config

	abort          context.CancelFunc // ends transactions and sends under way
	stopBackground context.CancelFunc
	background     sync.WaitGroup
	workers        sync.WaitGroup
	closing        sync.Once
}

// How many entries the caches hold. A miss costs a read, or for online a repeated
// last item.
const (
	cachedConfigs   = 1024
	cachedAudiences = 4096
	cachedCounts    = 4096
	cachedServices  = 4096
	cachedPresences = 1 << 16
)

// New starts a service over store that sends through send. It reads nothing from
// the store until there is work. Call [Service.Close] before closing the store.
func New(store Store, send SendFunc, opts ...Option) (*Service, error) {
	if store == nil || send == nil {
		return nil, errors.New("pubsub: a service needs a store and a send function")
	}
	s, err := newService(store, opts)
	if err == nil {
		s.start(send)
	}
	return s, err
}

// newService returns a service that does nothing by itself.
func newService(store Store, opts []Option) (*Service, error) {
	s := &Service{store: store, alarm: newAlarm(), clock: clockWatch{check: make(chan bool, 1)}}
	for _, o := range opts {
		o.apply(&s.settings)
	}
	for i, admin := range s.admins {
		s.admins[i] = s.spell(admin)
	}
	if s.log == nil {
		s.log = slog.Default()
	}
	if s.mayCreate == nil {
		s.mayCreate = sameOrParentDomain
	}
	if d, ok := store.(Describer); ok {
		s.info = d.Info()
	}
	s.queue = newScheduler(s.info)
	if s.stock() {
		s.limits.BytesPerEntity = cmp.Or(s.limits.BytesPerEntity, stockBytesPerEntity)
	}
	err := s.limits.complete()
	if err == nil {
		s.registry, err = newRegistry(&s.settings)
	}
	if err != nil {
		return nil, fmt.Errorf("pubsub: %w", err)
	}
	// These fail only for a size that is not positive.
	s.configs, _ = lru.New[string, *Config](cachedConfigs)
	s.audiences, _ = lru.New[NodeKey, cachedAudience](cachedAudiences)
	s.counts, _ = lru.New[countKey, knownCount](cachedCounts)
	s.online, _ = lru.New[presenceKey, []string](cachedPresences)
	s.sessions.cache, _ = lru.New[presenceKey, []record.Session](cachedPresences)
	s.unmetered, _ = lru.New[wire.JID, struct{}](cachedServices)
	s.damage, s.report, s.damagedConfig = newDamageLog(), s.logDamage, s.closedConfig()
	return s, nil
}

func (s *Service) start(send SendFunc) {
	ctx, abort := context.WithCancel(context.Background())
	background, stop := context.WithCancel(ctx)
	s.abort, s.stopBackground = abort, stop

	s.out = outbox.New(s.sender(ctx, send))
	for range max(s.info.Parallel, 1) {
		s.workers.Go(func() { s.work(ctx) })
	}
	s.background.Go(func() { s.watchDue(background) })
	s.background.Go(func() { s.watchClock(background) })
	if w, ok := s.store.(Watcher); ok {
		s.background.Go(func() { w.Watch(background, s.updated) })
	}
	for _, e := range s.extensions {
		if e.Run != nil {
			s.background.Go(func() { s.guard("run", func() { e.Run(background, s) }) })
		}
	}
}

// sender wraps the host's function for the outbox, whose calls do not overlap.
func (s *Service) sender(ctx context.Context, send SendFunc) func([]wire.Stanza) {
	failing := false
	return func(stanzas []wire.Stanza) {
		err := protect(func() error { return send(ctx, stanzas) })
		if err != nil && !failing {
			s.log.Warn("pubsub: dropping stanzas until sending works again", "error", err)
		}
		failing = err != nil
		if s.observer.Sent != nil {
			s.observer.Sent(len(stanzas), err)
		}
	}
}

// Handle accepts a stanza addressed to a service, or to an account with [WithPEP].
// The host vouches for its From; an empty To means the sender's account. Hand over
// presence and errors too, and do not modify the stanza afterwards.
//
// Handle returns once the stanza is queued, and blocks while the queue is full. Its
// error means that the stanza was not accepted; a request that is refused gets its
// stanza error through the [SendFunc]. An account that has thousands of slow requests
// waiting while others use the service gets resource-constraint for further ones at once,
// ahead of the answers to those.
func (s *Service) Handle(ctx context.Context, st wire.Stanza) error {
	if st.From.IsZero() {
		return errors.New("pubsub: the stanza has no sender")
	}
	if st.From = s.spell(st.From); st.To.IsZero() {
		st.To = st.From.Bare()
	}
	size := st.Estimate(min(sched.MinWeight, s.limits.StanzaSize))
	j := s.plan(ctx, st, size)
	if j == nil {
		return nil
	}
	j.stanza = st
	err := s.submit(ctx, j, size)
	if errors.Is(err, sched.ErrBusy) {
		j.err = wire.NewError(wire.Wait, wire.ResourceConstraint, "your account has too many slow requests waiting; send fewer at a time")
		w := s.out.Writer()
		s.answer(w, j)
		w.Close()
		return nil
	}
	return err
}

// Update runs fn on a node as a request would run, and waits for the commit. What
// [Extension] says of hooks holds for fn. If ctx ends first, the update may still happen.
func (s *Service) Update(ctx context.Context, key NodeKey, fn func(*Tx) error) error {
	j := newUpdate(opUpdate, key, fn)
	if err := s.submit(ctx, j, 0); err != nil {
		return err
	}
	return j.wait(ctx)
}

// View runs fn on a snapshot of a node, beside the requests under way. Fn may be run
// more than once, and fails if it writes or sends.
func (s *Service) View(ctx context.Context, key NodeKey, fn func(*Tx) error) error {
	j := &job{op: opView, key: key, run: fn}
	for {
		s.lookUpAccounts(ctx, []*job{j})
		err := s.store.View(ctx, func(stx StoreTx) error {
			s.newBatch(stx, func(NodeKey) bool { return false }, false).run(j)
			return j.err
		})
		if len(j.needs.Keys) > 0 {
			return errors.New("pubsub: a view cannot write or send")
		}
		if !errors.Is(err, errRerun) {
			return err
		}
	}
}

// Send passes stanzas to the [SendFunc] outside any transaction, on the caller's
// goroutine, once the queue has room. It refuses all if one exceeds [Limits.ResultSize].
func (s *Service) Send(ctx context.Context, stanzas ...wire.Stanza) error {
	total := 0
	for _, st := range stanzas {
		size := st.Size()
		if size > s.limits.ResultSize {
			return errTooLarge(s.limits)
		}
		total += size
	}
	return s.queue.Do(ctx, total, func() {
		w := s.out.Writer()
		for _, st := range stanzas {
			w.Add(st, total/len(stanzas))
		}
		w.Close()
	})
}

// Limits returns the limits in force.
func (s *Service) Limits() Limits { return s.limits }

// Logger returns the service's logger.
func (s *Service) Logger() *slog.Logger { return s.log }

// Flush waits until every stanza accepted so far has been handled, and what it
// caused has been sent.
func (s *Service) Flush(ctx context.Context) error { return s.queue.Drain(ctx) }

// Close stops accepting stanzas, finishes those accepted and ends the service's
// goroutines. If ctx ends first, the rest are abandoned and ctx's error is returned.
// It does not close the store.
func (s *Service) Close(ctx context.Context) (err error) {
	s.closing.Do(func() {
		defer s.abort()
		inTime := context.AfterFunc(ctx, s.abort)
		s.queue.Close()
		s.stopBackground()
		s.background.Wait()
		// Once aborted, whatever is queued fails at once, so this wait is short.
		err = s.queue.Drain(context.WithoutCancel(ctx))
		s.queue.Stop()
		s.workers.Wait()
		if !inTime() {
			err = ctx.Err()
		}
	})
	return err
}

// updated tells the extensions that a node was written.
func (s *Service) updated(key NodeKey) {
	for i := range s.extensions {
		if hook := s.extensions[i].Updated; hook != nil {
			s.guard("updated", func() { hook(key) })
		}
	}
}

// guard runs a hook that has no request to fail, and logs its panic.
func (s *Service) guard(hook string, fn func()) {
	if err := protect(func() error { fn(); return nil }); err != nil {
		s.log.Error("pubsub: hook failed", "hook", hook, "error", err)
	}
}
