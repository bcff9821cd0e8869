// Package sqlite is a [pubsub.Store] in one SQLite file, without cgo. An update
// is synced to disk before it returns.
package sqlite

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/contract"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

// Errors with which [Open] refuses a file, and leaves it as it was.
var (
	// ErrForeign says that the file holds something else.
	ErrForeign = contract.ErrForeign
	// ErrNewer says that the file's format is newer than this package.
	ErrNewer = contract.ErrNewer
)

const (
	maxReaders  = 4
	busyTimeout = `PRAGMA busy_timeout = 5000`
)

var (
	writerPragmas = []string{
		`PRAGMA synchronous = FULL`,
		`PRAGMA fullfsync = ON`, // on macOS, fsync alone stops at the drive's cache
		`PRAGMA journal_mode = WAL`,
		`PRAGMA cache_size = -16384`, // KiB
		`PRAGMA wal_autocheckpoint = 4096`,
		`PRAGMA journal_size_limit = 33554432`,
	}
	readerPragmas = []string{`PRAGMA query_only = ON`, `PRAGMA cache_size = -2048`}
)

// Store is a durable [pubsub.Store] with one writer; views run beside it. It
// starts no goroutine.
//
// Other processes on the same machine may use the file at the same time: updates
// take turns, and one fails after waiting five seconds. A Store does not learn of
// their updates, though, so only one service should run on a file.
type Store struct {
	path            string
	writer, readers *pool
	maxLog          int64 // see trimLog
}

// Open opens the store in the file at path, which it creates, for its owner
// alone, if there is none. The path is taken literally, not as a URI. The file must
// be on a local disk.
func Open(ctx context.Context, path string) (*Store, error) {
	if path == "" {
		return nil, errors.New("sqlite: the path is empty: name a file, such as pubsub.db")
	}
	// Connections open later too, when the working folder may be another.
	abs, err := filepath.Abs(path)
	if err == nil {
		if target, err := filepath.EvalSymlinks(abs); err == nil {
			abs = target // where SQLite keeps the log
		}
		err = ctx.Err()
	}
	if err == nil {
		err = prepareFile(ctx, abs)
	}
	if err != nil {
		return nil, fmt.Errorf("sqlite: open %q: %w", path, err)
	}
	s := &Store{path: abs, maxLog: 64 << 20}
	s.readers = newPool(maxReaders, func() (*conn, error) { return dial(abs, "rw", readerPragmas...) })
	s.writer = newPool(1, func() (*conn, error) {
		// The writer is opened anew after each failure. It would inherit the rights of
		// readers that were opened while the file was read-only.
		_ = s.readers.closeIdle()
		return dial(abs, "rw", writerPragmas...)
	})
	return s, nil
}

// Close waits for running transactions and closes the file. Later ones fail.
func (s *Store) Close() error { return errors.Join(s.readers.close(), s.writer.close()) }

// Info implements [pubsub.Describer].
func (*Store) Info() pubsub.StoreInfo { return pubsub.StoreInfo{Parallel: 1} }

// View implements [pubsub.Store].
func (s *Store) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	return s.transact(ctx, s.readers, nil, fn, func(c *conn) error {
		if err := c.Exec(`BEGIN`); err != nil {
			return err
		}
		return c.Exec(`SELECT 1 FROM pubsubx_nodes LIMIT 1`) // the first read fixes the snapshot
	})
}

// Update implements [pubsub.Store].
func (s *Store) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	return s.transact(ctx, s.writer, keys, fn, func(c *conn) error {
		if err := s.trimLog(c); err != nil {
			return err
		}
		return c.Exec(`BEGIN IMMEDIATE`)
	})
}

// Due implements [pubsub.Store].
func (s *Store) Due(ctx context.Context, limit int) (keys []pubsub.NodeKey, wait time.Duration, err error) {
	return sqlstore.Due(ctx, s, limit)
}

// Keys implements [pubsub.Store].
func (s *Store) Keys(ctx context.Context, after pubsub.NodeKey, limit int) (keys []pubsub.NodeKey, err error) {
	return sqlstore.Keys(ctx, s, after, limit)
}

func (s *Store) transact(
	ctx context.Context, p *pool, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error, begin func(*conn) error,
) (err error) {
	c, err := p.get(ctx)
	if err != nil {
		return err
	}
	committed := false
	defer func() {
		if !c.failed && (committed || c.Exec(`ROLLBACK`) == nil) {
			p.put(c)
		} else {
			p.discard(c)
		}
	}()
	if err := begin(c); err != nil {
		return err
	}
	if err := sqlstore.NewTx(c, keys).Run(contract.Now(), fn); err != nil {
		return err
	}
	err = c.Exec(`COMMIT`)
	committed = err == nil
	return err
}

// trimLog empties a log that has grown large. SQLite starts the log over only at
// a moment when nobody reads it, and under overlapping views that never comes.
func (s *Store) trimLog(c *conn) error {
	if info, err := os.Stat(s.path + "-wal"); err == nil && info.Size() > s.maxLog {
		// The wait is brief, and running out of it is no error: a backup may read for minutes.
		return c.Exec(`PRAGMA busy_timeout = 20; PRAGMA wal_checkpoint(TRUNCATE); ` + busyTimeout)
	}
	return nil
}
