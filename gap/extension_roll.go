package gap

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/gap/internal/link"
	"github.com/pubsubx/pubsubx/gap/internal/remains"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	rollBatch = 256         // followers to a transaction
	rollDelay = time.Second // in which departures gather
)

// keepRoll keeps the store's roll of followers in line with the links, until ctx ends. A
// request enrols its own, and what this fails to strike off expires.
func (e *extension) keepRoll(ctx context.Context, s *pubsub.Service) {
	renew := time.NewTicker(remains.Renewal)
	defer renew.Stop()
	var strike <-chan time.Time
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-e.hub.Departures():
			if strike == nil {
				strike = time.After(rollDelay)
			}
		case <-strike:
			strike, err = nil, editRoll(ctx, s, e.hub.Departed(), remains.Strike)
		case <-renew.C:
			err = editRoll(ctx, s, e.hub.Followers(), remains.Enrol)
		}
		if err != nil && ctx.Err() == nil && !errors.Is(err, pubsub.ErrClosed) {
			s.Logger().Warn("gap: cannot note who follows topics", "error", err)
		}
	}
}

func editRoll(ctx context.Context, s *pubsub.Service, all map[wire.JID][]link.Follower, edit func(*pubsub.Tx, remains.Follower)) error {
	for address, followers := range all {
		for some := range slices.Chunk(followers, rollBatch) {
			err := s.Update(ctx, pubsub.NodeKey{Service: address}, func(root *pubsub.Tx) error {
				for _, f := range some {
					edit(root, remains.Follower(f))
				}
				return nil
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}
