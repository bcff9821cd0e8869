package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

var (
	// ErrLockLost is the cause with which a handler's context ends when the job is no
	// longer this worker's, or may not be.
	ErrLockLost = errors.New("queue: the job's lock was lost")
	// ErrShutdown is the cause with which a handler's context ends when its [Worker] stops.
	ErrShutdown = errors.New("queue: the worker is stopping")
)

// Worker takes jobs from a queue. Only Node and Handle are required.
type Worker struct {
	// Node is the queue. The worker subscribes with its client's full JID, so one
	// connection has at most one worker on a node, and Run refuses a second.
	Node *client.Node
	// Handle does a job, whose lock is extended for as long as it runs. Nil deletes
	// the job; an error or a panic unlocks it for another attempt. Its context ends
	// with the cause [ErrLockLost] or [ErrShutdown].
	Handle func(ctx context.Context, job *Job) error
	// Concurrency is the most jobs to handle at once; zero means one.
	Concurrency int
	// Grace is how long running handlers may go on once the worker is stopping.
	Grace time.Duration
	// Logger hears of failed jobs and of trouble with the service; nil means
	// [slog.Default].
	Logger *slog.Logger
}

// Run subscribes and handles jobs. It rides out reconnections and outages of the
// service.
//
// When ctx ends it unsubscribes, waits for Grace, cancels the handlers, unlocks the
// jobs that they did not finish, and returns ctx's error once all have returned. It
// stops in the same way if the client is closed or the service refuses it for good, as
// when the node is missing or [ErrNotQueue], or the service has no queues
// ([errors.ErrUnsupported]). It then returns that reason, even if ctx ends meanwhile.
func (w *Worker) Run(ctx context.Context) error {
	if w.Node == nil || w.Handle == nil || w.Concurrency < 0 {
		return errors.New("queue: a worker needs a Node, a Handle, and a Concurrency that is not negative")
	}
	// Two would hear the same events, so both would do each job and both commit it.
	release, ok := w.Node.Client().Reserve(NS + " " + w.Node.Service().String() + " " + w.Node.Name())
	if !ok {
		return fmt.Errorf("queue: this client has a worker on %q already; raise that one's Concurrency", w.Node.Name())
	}
	defer release()
	s := newSession(ctx, *w)
	defer s.listener.Close()

	err := s.retry(ctx, s.discover)
	if err == nil {
		var reader sync.WaitGroup
		reader.Go(s.read)
		defer func() { // once the result is settled, for ctx may end during Grace
			s.stop()
			s.listener.Close()
			reader.Wait()
			s.running.Wait() // for the unlocks of the last deliveries
		}()
		err = s.stay(ctx)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("queue: worker on %q: %w", w.Node.Name(), err)
}

// remembered is how many finished deliveries a worker knows again if they are repeated.
const remembered = 4096

// session is one run of a [Worker].
type session struct {
	Worker
	listener *client.Listener
	slots    chan struct{}
	rejoin   chan struct{} // holds a token if the subscription may have ended
	running  sync.WaitGroup

	base         context.Context // has the values of Run's, and never ends
	handlers     context.Context // ends when the grace is over
	stopHandlers context.CancelCauseFunc
	leaving      chan struct{} // closed once unsubscribed

	numbered   bool        // the service numbers its deliveries
	subscribed wire.JID    // the address last subscribed, or zero
	pending    bool        // that subscription awaits approval
	dismissed  atomic.Bool // an event has since said that it has ended

	mu     sync.Mutex
	leases map[string]*lease // by item id
	active int               // leases that have not ended
	idle   *sync.Cond        // active has reached zero

	taken *simplelru.LRU[string, struct{}] // the latest deliveries, by stanza and item id
}

func newSession(ctx context.Context, w Worker) *session {
	w.Concurrency = max(w.Concurrency, 1)
	w.Logger = cmp.Or(w.Logger, slog.Default()).With("node", w.Node.Name())
	s := &session{
		Worker: w,
		slots:  make(chan struct{}, w.Concurrency), rejoin: make(chan struct{}, 1), leaving: make(chan struct{}),
		base: context.WithoutCancel(ctx), leases: map[string]*lease{},
	}
	s.idle = sync.NewCond(&s.mu)
	s.taken, _ = simplelru.NewLRU[string, struct{}](remembered+w.Concurrency, nil) // the size is positive
	s.handlers, s.stopHandlers = context.WithCancelCause(s.base)
	s.listener = w.Node.Client().Listen(client.Filter{
		From:   w.Node.Service(),
		Buffer: client.DefaultBuffer + 2*w.Concurrency,
		Match: func(st wire.Stanza) bool {
			for body := range st.Child(wire.NSEvent, "event").Elements() {
				if body.Attr("node") == w.Node.Name() {
					return true
				}
			}
			return false
		},
	})
	return s
}

// read acts on the queue's events until the listener ends.
func (s *session) read() {
	for {
		st, err := s.listener.Next(s.base)
		switch {
		case errors.Is(err, client.ErrClosed):
			return
		case err != nil: // events may be missing
			s.recheck()
			signal(s.rejoin)
		case st.To.IsZero() || s.Node.Client().IsSelf(st.To):
			// What is sent to another address of the account is another worker's.
			s.hear(st)
		}
	}
}

func (s *session) hear(st wire.Stanza) {
	notices, err := DecodeNotices(st)
	if err != nil {
		s.Logger.Warn("queue: ignored a malformed event", "error", err)
	}
	if len(notices) == 0 {
		if e, _ := client.DecodeEvent(st); e.Subscription.State == client.Unsubscribed && s.Node.Client().IsSelf(e.Subscription.JID) {
			s.dismissed.Store(true)
		}
		signal(s.rejoin) // the node or the subscription has changed
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, n := range notices {
		switch current := s.leases[n.Item.ID]; {
		case s.numbered && n.Attempt == 0:
			signal(s.rejoin) // a broadcast, so the node is a queue no longer
		case n.Kind == Delivered:
			s.take(n, st.ID, current)
		case current == nil || current.Attempt != n.Attempt:
		case n.Kind == Deleted:
			current.end(errDeleted)
		default:
			current.end(ErrLockLost)
		}
	}
}

// take starts on a delivery, unless it repeats one or was overtaken by the current one.
func (s *session) take(n Notice, message string, current *lease) {
	// A finished delivery that came again could take its retract event for its own, and
	// commit twice. Other services need not give each message a new id.
	if s.numbered && message != "" {
		key := message + " " + n.Item.ID
		if s.taken.Contains(key) {
			return
		}
		s.taken.Add(key, struct{}{})
	}
	if current != nil && current.held.Err() == nil {
		if (message != "" && message == current.message) || n.Attempt < current.Attempt {
			return
		}
		current.end(ErrLockLost)
	}
	l := newLease(s, n, message)
	s.leases[l.Item.ID] = l
	s.active++
	s.running.Go(func() {
		l.run()
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.leases[l.Item.ID] == l {
			delete(s.leases, l.Item.ID)
		}
		if s.active--; s.active == 0 {
			s.idle.Broadcast()
		}
	})
}

// recheck has every lease ask the service whether it still stands.
func (s *session) recheck() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.leases {
		signal(l.doubt)
	}
}

// stop unsubscribes first, so that no job that it gives back comes round again.
func (s *session) stop() {
	s.unsubscribe()
	close(s.leaving)
	defer s.stopHandlers(ErrShutdown)
	defer time.AfterFunc(s.Grace, func() { s.stopHandlers(ErrShutdown) }).Stop()
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.active > 0 {
		s.idle.Wait()
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
