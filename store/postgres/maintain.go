package postgres

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/contract"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

// Usage returns the bytes in the store's tables and indexes. Free is -1, since the server
// does not tell how much room it has.
func (s *Store) Usage(ctx context.Context) (size, free int64, err error) {
	const stmt = `SELECT pg_total_relation_size('pubsubx_nodes') + pg_total_relation_size('pubsubx_items')
		+ pg_total_relation_size('pubsubx_records')`
	size, err = s.number(ctx, stmt)
	return size, -1, err
}

// Probe commits a write that changes nothing, and fails if that does.
func (s *Store) Probe(ctx context.Context) error {
	return s.transact(ctx, plan{}, func(c *conn, _ pubsub.StoreTx, _ *standing) error {
		id := rand.Text() // no node has the id 0
		if err := c.Exec(`INSERT INTO pubsubx_items VALUES (0, 0, 0, ?, '', '', '')`, id); err != nil {
			return err
		}
		return c.Exec(`DELETE FROM pubsubx_items WHERE node = 0 AND id = ?`, id)
	})
}

// Alone fails if another Store is connected to the same tables. No transaction may be running.
func (s *Store) Alone(ctx context.Context) error {
	s.pool.Reset()
	// The server takes a moment to end a session that was closed.
	for start := time.Now(); ; {
		others, err := s.number(ctx, `SELECT count(*) FROM (`+sessions+`) others`)
		if err != nil || others == 0 {
			return err
		}
		if time.Since(start) > time.Second || !pause(ctx, nil, 50*time.Millisecond) {
			return wrap(fmt.Errorf("%w: %d other sessions are connected to it", contract.ErrInUse, others))
		}
	}
}

func (s *Store) number(ctx context.Context, stmt string) (n int64, err error) {
	err = s.transact(ctx, plan{view: true}, func(c *conn, _ pubsub.StoreTx, _ *standing) error {
		return c.Query(stmt, func(r sqlstore.Row) error {
			n = r.Int(0)
			return nil
		})
	})
	return n, err
}
