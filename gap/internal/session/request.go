package session

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pubsubx/pubsubx/internal/bot"
	"github.com/pubsubx/pubsubx/internal/patient"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// call makes a request beside the loop, and has the loop run what it returns. The request
// waits until it is answered or known to be lost.
func (n *session[P]) call(ctx context.Context, request func(context.Context) func() error) {
	n.helpers.Go(func() {
		select {
		case n.outcomes <- request(patient.With(ctx, n.Retry)):
		case <-ctx.Done():
		}
	})
}

func (n *session[P]) repairLink(ctx context.Context) {
	if n.repairs++; n.repairs > linkRepairs {
		n.resync()
		return
	}
	n.repairAt, n.repairing = time.Now().Add(n.Retry), true
	link, gaps, place := n.link, n.reorder.Gaps(), n.reorder.Taken()
	n.call(ctx, func(ctx context.Context) func() error {
		err := n.service.Repair(ctx, link, gaps[:min(len(gaps), maxGaps)])
		return func() error {
			if n.repairing = false; err != nil { // routine on a lossy link, and source repair comes next
				n.Logger.Debug("gap: a link repair failed", "error", err)
			}
			if bot.Refused(err) && n.link == link && n.reorder.Taken() == place {
				n.resync()
			}
			return nil
		}
	})
}

// open asks for a new link with every topic, by source repair where it has a checkpoint.
func (n *session[P]) open(ctx context.Context) {
	n.opening = true
	n.attempts++
	retryAt := time.Now().Add(n.backoff())
	if !n.termsFresh {
		n.call(ctx, func(ctx context.Context) func() error {
			terms, err := n.service.Terms(ctx)
			return func() error { return n.informed(terms, err, retryAt) }
		})
		return
	}
	var resume []Position
	var fresh []string
	for _, topic := range n.Topics {
		if f := n.feeds[topic]; f.placed() {
			resume = append(resume, f.Position())
		} else {
			fresh = append(fresh, topic)
		}
	}
	n.openAt = time.Time{}
	n.call(ctx, func(ctx context.Context) func() error {
		unrepairable, err := n.service.Open(ctx, resume, fresh)
		return func() error { return n.opened(resume, unrepairable, err, retryAt) }
	})
}

// vouched notes that the service has just found every topic alive, as an image would.
func (n *session[P]) vouched() {
	for _, f := range n.feeds {
		f.imaged = time.Now()
	}
}

func (n *session[P]) informed(terms Terms, err error, retryAt time.Time) error {
	n.opening = false
	switch {
	case err == nil:
		if n.terms.Refresh == 0 {
			n.vouched() // no image was due so far
		}
		n.terms, n.termsFresh, n.attempts = terms, true, 0
	case bot.Hopeless(err), errors.Is(err, client.ErrBadReply):
		return err
	default:
		n.postpone(retryAt, err)
	}
	return nil
}

func (n *session[P]) opened(resume []Position, unrepairable []string, err error, retryAt time.Time) error {
	n.opening = false
	switch {
	case err == nil:
		n.heard = time.Now()
		n.vouched()
	case n.giveUp(resume, unrepairable):
		n.openAt = time.Now()
	case bot.Hopeless(err), unrepairable == nil && bot.Refused(err) && (!n.Await || !errors.Is(err, wire.ItemNotFound)):
		return fmt.Errorf("gap: subscribing at %s: %w", n.Address, err)
	default:
		n.postpone(retryAt, err)
	}
	return nil
}

// postpone puts the next attempt at a link off, after a failure that may pass.
func (n *session[P]) postpone(until time.Time, cause error) {
	n.openAt = until
	if n.Await && errors.Is(cause, wire.ItemNotFound) {
		n.Logger.Info("gap: waiting for a topic", "error", cause)
	} else {
		n.Logger.Warn("gap: cannot open a link; will try again", "error", cause)
	}
}
