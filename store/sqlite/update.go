package sqlite

import (
	"context"
	"errors"
	"fmt"
	"slices"

	sqlite3 "modernc.org/sqlite/lib"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/contract"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

// The writer waits for another's lock in short turns, so that it can heed its context.
// They are counted and not timed, since SQLite does not sleep in virtual time.
const (
	writerTimeout = `PRAGMA busy_timeout = 20`
	lockTurns     = 250
)

// Update implements [pubsub.Store].
func (s *Store) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	return s.write(ctx, keys, func(_ *conn, tx *sqlstore.Tx) error { return fn(tx) })
}

func (s *Store) write(ctx context.Context, keys []pubsub.NodeKey, fn func(*conn, *sqlstore.Tx) error) error {
	return s.writer.use(ctx, func(c *conn) (err error) {
		defer func() {
			// After the commit, so that nothing is acknowledged that went to a removed file.
			if removed := s.files.check(indexFile); removed != nil {
				err = removed
			}
			s.room.settle()
			err = explain(s.path, err)
		}()
		if err := s.room.prepare(c, s.maxLog); err != nil {
			return err
		}
		tx, err := begin(ctx, c, keys)
		if err != nil {
			return err
		}
		budget, err := s.room.budget(c)
		if err != nil {
			return err
		}
		tx.Budget = budget
		if err = tx.Run(contract.Now(), func(pubsub.StoreTx) error { return fn(c, tx) }); err == nil {
			err = s.room.admit(c, tx)
		}
		if tx.Refused() || errors.Is(err, sqlstore.ErrNoRoom) {
			s.room.refused = budget + 1
		} else if err == nil && tx.Budget < budget {
			s.room.refused = 0
		}
		if err != nil {
			return err
		}
		return c.commit()
	})
}

// begin starts an update. In a backup it first begins a new epoch, unless the epoch is
// what is to be updated.
func begin(ctx context.Context, c *conn, keys []pubsub.NodeKey) (*sqlstore.Tx, error) {
	for {
		if err := lock(ctx, c); err != nil {
			return nil, err
		}
		tx := sqlstore.NewTx(c, keys)
		e, err := sqlstore.Epoch(tx)
		if err != nil || !e.Ended || slices.Contains(keys, pubsub.NodeKey{}) {
			return tx, err
		}
		err = sqlstore.NewTx(c, sqlstore.EpochKeys()).Run(contract.Now(), func(tx pubsub.StoreTx) error {
			return sqlstore.SetEpoch(tx, e.Next(tx.Now()))
		})
		if err == nil {
			err = c.commit()
		}
		if err != nil {
			return nil, err
		}
	}
}

func lock(ctx context.Context, c *conn) (err error) {
	for range lockTurns {
		if err = c.begin(`BEGIN IMMEDIATE`); code(err) != sqlite3.SQLITE_BUSY {
			return err
		}
		if c.failed = false; ctx.Err() != nil {
			return fmt.Errorf("sqlite: another program keeps the file locked: %w", ctx.Err())
		}
	}
	return fmt.Errorf("another program keeps the file locked: %w", err)
}
