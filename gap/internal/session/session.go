package session

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/pubsubx/pubsubx/gap/internal/serial"
	"github.com/pubsubx/pubsubx/pubsub/client"
)

const (
	linkRepairs = 4  // requests without progress, before source repair
	maxGaps     = 64 // in one request
	maxBackoff  = 4  // doublings
)

// session is one call of [Run]. One goroutine owns it; others bring it
// stanzas and the outcomes of requests.
type session[P any] struct {
	Config
	service  Service[P]
	app      Application[P]
	outcomes chan func() error
	helpers  sync.WaitGroup

	terms      Terms
	termsFresh bool
	feeds      map[string]*feed[P]

	link      uint64 // zero while it waits for a new one
	abandoned uint64
	reorder   serial.Reorder[P]
	heard     time.Time // or when it began to wait again
	overdue   bool
	dropped   bool // a topic has left the link

	repairAt  time.Time // zero while there is no gap
	repairs   int
	repairing bool // a request is under way

	openAt   time.Time // when to ask for a new link; zero for no need
	opening  bool      // a request for one, or for the terms, is under way
	attempts int       // since a link last brought anything
}

type arrival[P any] struct {
	push Push[P]
	err  error
}

// Run follows the topics until ctx ends, the application fails, or the service refuses.
func Run[P any](ctx context.Context, c Config, service Service[P], app Application[P]) error {
	now := time.Now()
	n := &session[P]{
		Config: c, service: service, app: app, outcomes: make(chan func() error), feeds: map[string]*feed[P]{},
		terms: Terms{Heartbeat: c.Heartbeat}, heard: now, openAt: now,
	}
	for _, topic := range c.Topics {
		n.feeds[topic] = &feed[P]{Copy: app.Copy(topic), imaged: now}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer func() {
		cancel()
		n.helpers.Wait()
	}()
	const readAhead = 64
	arrivals := make(chan arrival[P], readAhead)
	n.helpers.Go(func() {
		for ctx.Err() == nil {
			push, err := service.Receive(ctx)
			select {
			case arrivals <- arrival[P]{push, err}:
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
			err = app.Flush()
		}
		if err != nil {
			return err
		}
		timer.Reset(time.Until(n.deadline()))
	}
}

func (n *session[P]) arrive(a arrival[P]) error {
	switch {
	case errors.Is(a.err, client.ErrReconnected), errors.Is(a.err, client.ErrOverflow):
		n.resync()
		return nil
	case a.err != nil:
		return a.err
	}
	return n.receive(a.push)
}

// receive puts a stanza's publishes in order, and hands on those whose turn has come.
func (n *session[P]) receive(q Push[P]) error {
	// After a silence even a lower id may be new: the store's clock may have been set back.
	old := q.Link < n.link || q.Link == n.abandoned || (q.Link < n.abandoned && n.link == 0 && !n.overdue)
	if old || q.Link == 0 || n.terms.Width == 0 {
		return nil
	}
	if q.Link > n.link {
		n.link, n.reorder = q.Link, serial.Reorder[P]{Width: n.terms.Width, Limit: n.Buffer}
		n.repairAt, n.repairs = time.Time{}, 0
	}
	if n.overdue {
		n.overdue = false
		if err := n.app.Overdue(false); err != nil {
			return err
		}
	}
	news := false // a link that seems only to repeat itself is as good as silent
	for _, p := range q.Publishes {
		verdict := n.reorder.Add(n.service.Head(p).Number, p)
		if news = news || verdict == serial.Accepted || verdict == serial.TooFar; verdict == serial.TooFar {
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
	if n.dropped { // only now, since the rest of the stanza may hold the last of other topics
		n.dropped = false
		n.resync()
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
func (n *session[P]) resync() {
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

func (n *session[P]) backoff() time.Duration { return n.Retry << min(max(n.attempts-1, 0), maxBackoff) }

func (n *session[P]) overdueAt() time.Time { return n.heard.Add(2*n.terms.Heartbeat + n.Retry) }

// deadline is when tick next has something to do.
func (n *session[P]) deadline() time.Time {
	at := n.overdueAt()
	consider := func(t time.Time) {
		if !t.IsZero() && t.Before(at) {
			at = t
		}
	}
	if !n.repairing {
		consider(n.repairAt)
	}
	if !n.opening {
		consider(n.openAt)
	}
	if n.terms.Refresh > 0 {
		for _, f := range n.feeds {
			consider(f.expiry(n.terms.Refresh))
		}
	}
	return at
}

// tick does what is due. While busy with stanzas, it does not judge the service silent.
func (n *session[P]) tick(ctx context.Context, busy bool) error {
	now := time.Now()
	due := func(t time.Time) bool { return !t.IsZero() && !now.Before(t) }
	if !busy && due(n.overdueAt()) {
		n.heard, n.termsFresh = now, false // it may come back with other settings
		if n.resync(); !n.overdue {
			n.overdue = true
			if err := n.app.Overdue(true); err != nil {
				return err
			}
		}
	}
	if !busy && n.terms.Refresh > 0 {
		for _, topic := range n.Topics {
			if due(n.feeds[topic].expiry(n.terms.Refresh)) {
				n.resync()
				if err := n.drop(topic); err != nil {
					return err
				}
			}
		}
	}
	if due(n.repairAt) && !n.repairing {
		n.repairLink(ctx)
	}
	if due(n.openAt) && !n.opening {
		n.open(ctx)
	}
	return nil
}
