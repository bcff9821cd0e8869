package queue

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/pubsubx/pubsubx/internal/bot"
	"github.com/pubsubx/pubsubx/internal/patient"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// requestTimeout is the least that a worker waits for a reply.
	requestTimeout = 5 * time.Second
	// refreshInterval is how often a worker renews its subscription, which a bounce or
	// the late unavailable presence of an earlier connection ends without a word.
	refreshInterval = 30 * time.Second
)

// stay keeps the worker subscribed, until ctx ends or that has become impossible.
func (s *session) stay(ctx context.Context) error {
	for {
		if err := s.retry(ctx, s.subscribe); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-s.Node.Client().Done():
			return s.Node.Client().Err()
		case <-s.rejoin:
		case <-time.After(refreshInterval):
		}
	}
}

func (s *session) discover(ctx context.Context) (err error) {
	if err := bot.Require(ctx, s.Node, NS); err != nil {
		return err
	}
	s.numbered, err = s.Node.Supports(ctx, FeatureAttempts)
	return err
}

func (s *session) subscribe(ctx context.Context) error {
	if s.dismissed.Swap(false) && s.pending {
		return wire.NewError(wire.Auth, wire.NotAuthorized, "the owner denied the subscription")
	}
	c := s.Node.Client()
	if s.numbered { // other services need not say which nodes are queues
		info, err := s.Node.Info(ctx)
		if err != nil {
			return err
		}
		if !slices.Contains(info.Features, NS) {
			return ErrNotQueue
		}
	}
	// Directed presence makes the server tell the service when this connection ends.
	if err := c.Send(ctx, wire.Stanza{Kind: wire.Presence, To: s.Node.Service()}); err != nil {
		return err
	}
	if self := c.Self(); self != s.subscribed {
		s.unsubscribe()
		s.subscribed = self
	}
	result, err := s.Node.SubscribeAs(ctx, s.subscribed, wire.IntField(FieldRequests, int64(s.Concurrency)))
	s.pending = result.State == client.Pending || result.Stanza.Err().Child(wire.NSErrors, "pending-subscription") != nil
	if s.pending {
		return nil
	}
	return err
}

// unsubscribe tries once. If that fails, the end of the connection does the same.
func (s *session) unsubscribe() {
	if s.subscribed.IsZero() {
		return
	}
	ctx, cancel := context.WithTimeout(s.base, requestTimeout)
	defer cancel()
	if err := s.Node.UnsubscribeAs(ctx, s.subscribed); err != nil && !final(err) {
		s.Logger.Warn("queue: could not unsubscribe", "error", err)
	}
}

// retry calls try until it succeeds, fails for good or ctx ends.
func (s *session) retry(ctx context.Context, try func(context.Context) error) error {
	return retry(ctx, requestTimeout, func(attempt context.Context) error {
		err := try(attempt)
		if err != nil && !final(err) && ctx.Err() == nil {
			s.Logger.Warn("queue: cannot reach the queue; will try again", "error", err)
		}
		return err
	})
}

// retry calls try until it succeeds, fails for good or ctx ends. A request is repeated
// only once it is known to be lost, which takes at least timeout.
func retry(ctx context.Context, timeout time.Duration, try func(context.Context) error) error {
	pause := backoff.ExponentialBackOff{InitialInterval: timeout / 50, RandomizationFactor: 0.5, Multiplier: 2, MaxInterval: timeout}
	for {
		err := try(patient.With(ctx, timeout))
		if err == nil || final(err) {
			return err
		}
		if !bot.Pause(ctx, pause.NextBackOff()) {
			return context.Cause(ctx)
		}
	}
}

// final says whether a request would fail again. The XEP's unexpected-request would,
// though it is of type wait.
func final(err error) bool {
	return bot.Refused(err) || bot.Hopeless(err) || errors.Is(err, wire.UnexpectedRequest) || errors.Is(err, ErrNotQueue)
}
