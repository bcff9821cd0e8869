package sqlite

import (
	"context"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

const pollInterval = 200 * time.Millisecond

// Shared is a [Store] for a service that may not be the only one on its file. It is a
// [pubsub.Watcher], so the service works as one of several instances does. It polls, which
// makes long spans of virtual time slow.
type Shared struct{ *Store }

// Watch implements [pubsub.Watcher]. It gives the zero key within 200 ms of another's commit.
func (s Shared) Watch(ctx context.Context, changed func(pubsub.NodeKey)) {
	// This takes the reserve, and ends a backup's epoch. If it fails, the next update will.
	_ = s.Update(ctx, nil, func(pubsub.StoreTx) error { return nil })

	// The number is one connection's own, and counts the commits of all others.
	type version struct {
		on     *conn
		number int64
	}
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for seen := (version{}); ; {
		var now version
		err := s.writer.use(ctx, func(c *conn) error {
			return c.Query(`PRAGMA data_version`, func(r sqlstore.Row) error {
				now = version{c, r.Int(0)}
				return nil
			})
		})
		if err == nil && now != seen {
			seen = now
			changed(pubsub.NodeKey{})
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}
