package gap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	linkRepairs = 4  // requests without progress, before source repair
	maxGaps     = 64 // in one request
	maxBackoff  = 4  // doublings
)

// session is one run of a [Subscriber]. One goroutine owns it; others bring it
// stanzas and the outcomes of requests.
type session struct {
	Subscriber
	emit     func(Event) error
	outcomes chan func() error
	helpers  sync.WaitGroup

	info      Info
	infoFresh bool
	feeds     map[string]*feed

	link      uint64 // zero while it waits for a new one
	abandoned uint64
	reorder   Reorder
	heard     time.Time // or when it began to wait again
	overdue   bool

	repairAt time.Time // zero while there is no gap
	repairs  int

	openAt   time.Time // when to ask for a new link; zero for no need
	opening  bool      // a request for one, or for info, is under way
	attempts int       // since a link last brought anything
	timeouts int       // since the service last replied
}

type arrival struct {
	stanza wire.Stanza
	err    error
}

// run feeds emit until it fails, and calls flush before each wait.
func (s *Subscriber) run(ctx context.Context, emit func(Event) error, flush func() error) error {
	if s.Client == nil || len(s.Topics) == 0 {
		return errors.New("gap: a subscriber needs a client and a topic")
	}
	// Each would take the other's link away by asking for a new one.
	service := s.Client.Node(s.Service, "").Service()
	release, ok := s.Client.Reserve(NS + " " + service.String())
	if !ok {
		return fmt.Errorf("gap: this client has a subscriber or relay at %s already; add to that one's Topics", service)
	}
	defer release()
	n := s.newSession(emit)
	listener := s.Client.Listen(client.Filter{
		From: s.Service, Pushes: NS, Buffer: n.Buffer, Match: func(st wire.Stanza) bool { return st.Kind == wire.IQ },
	})
	ctx, cancel := context.WithCancel(ctx)
	defer func() {
		cancel()
		listener.Close() // the link's next stanza gets an error, which closes it
		n.helpers.Wait()
	}()
	const readAhead = 64
	arrivals := make(chan arrival, readAhead)
	n.helpers.Go(func() {
		for ctx.Err() == nil {
			st, err := listener.Next(ctx)
			select {
			case arrivals <- arrival{st, err}:
			case <-ctx.Done():
			}
		}
	})
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		var err error
		select {
		case <-ctx.Done():
			return ctx.Err()
		case outcome := <-n.outcomes:
			if err = ctx.Err(); err == nil { // or else the request failed for that reason
				err = outcome()
			}
		case <-timer.C:
		case a := <-arrivals:
			err = n.arrive(a)
		}
		// What came while the application was busy is not late, so it goes before the clock.
		for i := len(arrivals); i > 0 && err == nil; i-- {
			err = n.arrive(<-arrivals)
		}
		if err == nil {
			err = n.tick(ctx, len(arrivals) > 0)
		}
		if err == nil {
			err = flush()
		}
		if err != nil {
			return err
		}
		timer.Reset(time.Until(n.deadline()))
	}
}

func (s *Subscriber) newSession(emit func(Event) error) *session {
	if s.Checkpoints == nil {
		s.Checkpoints = map[string]*Checkpoint{}
	}
	now := time.Now()
	n := &session{
		Subscriber: *s, emit: emit, outcomes: make(chan func() error), feeds: map[string]*feed{},
		info: Info{Heartbeat: DefaultHeartbeat}, heard: now, openAt: now,
	}
	n.ReorderWait, n.Retry = positiveOr(s.ReorderWait, defaultReorderWait), positiveOr(s.Retry, defaultRetry)
	n.Buffer = positiveOr(s.Buffer, defaultBuffer)
	n.Logger = cmp.Or(s.Logger, slog.Default()).With("service", s.Service.String())
	for _, topic := range s.Topics {
		if s.Checkpoints[topic] == nil {
			s.Checkpoints[topic] = new(Checkpoint)
		}
		n.feeds[topic] = &feed{Checkpoint: s.Checkpoints[topic], imaged: now}
	}
	return n
}

func (n *session) arrive(a arrival) error {
	switch {
	case errors.Is(a.err, client.ErrReconnected), errors.Is(a.err, client.ErrOverflow):
		n.resync()
		return nil
	case a.err != nil:
		return a.err
	}
	q, err := DecodeQuery(a.stanza.First())
	if err != nil { // it is as good as lost
		n.Logger.Warn("gap: ignored a malformed stanza", "error", err)
		return nil
	}
	return n.receive(q)
}

// receive puts a stanza's publishes in order, and hands on those whose turn has come.
func (n *session) receive(q Query) error {
	// After a silence even a lower id may be new: the store's clock may have been set back.
	old := q.Link < n.link || q.Link == n.abandoned || (q.Link < n.abandoned && n.link == 0 && !n.overdue)
	if old || q.Link == 0 || n.info.LinkBits == 0 {
		return nil
	}
	if q.Link > n.link {
		n.link, n.reorder = q.Link, Reorder{Width: n.info.LinkBits, Limit: n.Buffer}
		n.repairAt, n.repairs = time.Time{}, 0
	}
	if n.overdue {
		n.overdue = false
		if err := n.emit(Event{Kind: Restored}); err != nil {
			return err
		}
	}
	news := false // a link that seems only to repeat itself is as good as silent
	for _, p := range q.Publishes {
		if !p.Linked {
			continue
		}
		verdict := n.reorder.Add(p)
		if news = news || verdict == Accepted || verdict == TooFar; verdict == TooFar {
			n.resync()
		}
		for p, ok := n.reorder.Next(); ok; p, ok = n.reorder.Next() {
			n.repairAt, n.repairs = time.Time{}, 0
			if err := n.accept(p); err != nil {
				return err
			}
		}
		if n.link == 0 {
			break
		}
	}
	if !news {
		return nil
	}
	n.heard = time.Now()
	if n.reorder.Len() > 0 && n.repairAt.IsZero() {
		n.repairAt = n.heard.Add(n.ReorderWait)
	}
	return nil
}

// resync gives up the link, and asks for a new one that goes on from the checkpoints.
func (n *session) resync() {
	if n.link != 0 {
		n.abandoned, n.link = n.link, 0
	}
	n.reorder.Reset()
	n.repairAt = time.Time{}
	if n.openAt.IsZero() {
		n.openAt = time.Now()
		if n.attempts > 1 { // the last links brought nothing
			n.openAt = n.openAt.Add(n.backoff())
		}
	}
}

func (n *session) backoff() time.Duration { return n.Retry << min(max(n.attempts-1, 0), maxBackoff) }

func (n *session) overdueAt() time.Time { return n.heard.Add(2*n.info.Heartbeat + n.Retry) }

// deadline is when tick next has something to do.
func (n *session) deadline() time.Time {
	at := n.overdueAt()
	consider := func(t time.Time) {
		if !t.IsZero() && t.Before(at) {
			at = t
		}
	}
	consider(n.repairAt)
	if !n.opening {
		consider(n.openAt)
	}
	if n.info.Refresh > 0 {
		for _, f := range n.feeds {
			consider(f.expiry(n.info.Refresh))
		}
	}
	return at
}

// tick does what is due. While busy with stanzas, it does not judge the service silent.
func (n *session) tick(ctx context.Context, busy bool) error {
	now := time.Now()
	due := func(t time.Time) bool { return !t.IsZero() && !now.Before(t) }
	if !busy && due(n.overdueAt()) {
		n.heard, n.infoFresh = now, false // it may come back with other settings
		if n.resync(); !n.overdue {
			n.overdue = true
			if err := n.emit(Event{Kind: Overdue}); err != nil {
				return err
			}
		}
	}
	if !busy && n.info.Refresh > 0 {
		for _, topic := range n.Topics {
			if due(n.feeds[topic].expiry(n.info.Refresh)) {
				if err := n.drop(topic); err != nil {
					return err
				}
			}
		}
	}
	if due(n.repairAt) {
		n.repairLink(ctx)
	}
	if due(n.openAt) && !n.opening {
		n.open(ctx)
	}
	return nil
}

// call makes a request beside the loop, and has the loop run what it returns.
func (n *session) call(ctx context.Context, timeout time.Duration, request func(context.Context) func() error) {
	n.helpers.Go(func() {
		bounded, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		select {
		case n.outcomes <- request(bounded):
		case <-ctx.Done():
		}
	})
}

func (n *session) repairLink(ctx context.Context) {
	if n.repairs++; n.repairs > linkRepairs {
		n.resync()
		return
	}
	n.repairAt = time.Now().Add(n.Retry)
	gaps, place := n.reorder.Gaps(), n.reorder.taken
	q := Query{Link: n.link, LinkGaps: gaps[:min(len(gaps), maxGaps)]}
	n.call(ctx, n.Retry, func(ctx context.Context) func() error {
		_, err := ask(ctx, n.Client, n.Service, wire.TypeGet, q)
		return func() error {
			if err != nil { // routine on a lossy link, and source repair comes next
				n.Logger.Debug("gap: a link repair failed", "error", err)
			}
			if isRefusal(err) && n.link == q.Link && n.reorder.taken == place {
				n.resync()
			}
			return nil
		}
	})
}

// open asks for a new link with every topic, by source repair where it has a checkpoint.
// It is one request so that, whichever instance gets it, that one has the whole link.
func (n *session) open(ctx context.Context) {
	n.opening = true
	n.attempts++
	retryAt := time.Now().Add(n.backoff())
	timeout := n.Retry << min(n.timeouts, maxBackoff)
	if !n.infoFresh {
		n.call(ctx, timeout, func(ctx context.Context) func() error {
			info, err := QueryInfo(ctx, n.Client, n.Service)
			return func() error { return n.informed(info, err, retryAt) }
		})
		return
	}
	q, iqType := Query{NewLink: true}, wire.TypeGet
	var fresh []string
	for _, topic := range n.Topics {
		if f := n.feeds[topic]; f.placed() {
			q.SourceGaps = append(q.SourceGaps, SourceGap{f.Source, f.Seq})
		} else {
			fresh = append(fresh, topic)
		}
	}
	if fresh != nil {
		q.Subscribe, iqType = []Subscription{{Topics: fresh}}, wire.TypeSet
	}
	n.openAt = time.Time{}
	n.call(ctx, timeout, func(ctx context.Context) func() error {
		_, err := ask(ctx, n.Client, n.Service, iqType, q)
		return func() error { return n.opened(q, err, retryAt) }
	})
}

func (n *session) concluded(err error) {
	if n.opening = false; errors.Is(err, context.DeadlineExceeded) {
		n.timeouts++
	} else {
		n.timeouts = 0
	}
}

// vouched notes that the service has just found every topic alive, as an image would.
func (n *session) vouched() {
	for _, f := range n.feeds {
		f.imaged = time.Now()
	}
}

func (n *session) informed(info Info, err error, retryAt time.Time) error {
	n.concluded(err)
	switch {
	case err == nil && (info.LinkBits < 2 || info.Heartbeat == 0 || !info.Repair):
		return fmt.Errorf("gap: the service offers no link numbers, heartbeats or repair: %w", errors.ErrUnsupported)
	case err == nil:
		if n.info.Refresh == 0 {
			n.vouched() // no image was due so far
		}
		n.info, n.infoFresh, n.attempts = info, true, 0
	case errors.Is(err, errors.ErrUnsupported), errors.Is(err, client.ErrBadReply):
		return err
	default:
		n.postpone(retryAt, err)
	}
	return nil
}

func (n *session) opened(q Query, err error, retryAt time.Time) error {
	n.concluded(err)
	refusal, _ := errors.AsType[*wire.Error](err)
	switch named := refusal.Child(wire.NSPubSubX, unrepairable); {
	case err == nil:
		n.heard = time.Now()
		n.vouched()
	case named != nil && n.giveUp(q.SourceGaps, named):
		n.openAt = time.Now()
	case named == nil && isRefusal(err) && (!n.Await || refusal.Condition != wire.ItemNotFound):
		return fmt.Errorf("gap: subscribing at %s: %w", n.Service, err)
	default:
		n.postpone(retryAt, err)
	}
	return nil
}

// postpone puts the next attempt at a link off, after a failure that may pass.
func (n *session) postpone(until time.Time, cause error) {
	n.openAt = until
	if n.Await && errors.Is(cause, wire.ItemNotFound) {
		n.Logger.Info("gap: waiting for a topic", "error", cause)
	} else {
		n.Logger.Warn("gap: cannot open a link; will try again", "error", cause)
	}
}

// isRefusal tells the service's own final word from an outage, which servers report
// with errors of any type.
func isRefusal(err error) bool {
	refusal, ok := errors.AsType[*wire.Error](err)
	if !ok || refusal.Type == wire.Wait {
		return false
	}
	switch refusal.Condition {
	case wire.ServiceUnavailable, wire.RemoteServerNotFound, wire.RemoteServerTimeout, wire.RecipientUnavailable, wire.InternalServerError:
		return false
	}
	return true
}
