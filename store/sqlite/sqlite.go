// Package sqlite is a [pubsub.Store] in one SQLite file, without cgo. An update
// is synced to disk before it returns.
package sqlite

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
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
// their updates, though: services that share a file each need a [Shared].
type Store struct {
	path            string
	writer, readers *pool
	files           *sentry
	room            room
	maxLog          int64 // see [room.trimLog]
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
	s := &Store{path: abs, files: &sentry{path: abs}, maxLog: 64 << 20}
	s.room.files = s.files
	s.readers = newPool(maxReaders, func() (*conn, error) {
		c, err := s.files.dial(readerPragmas...)
		return c, explain(abs, err)
	})
	s.writer = newPool(1, func() (*conn, error) {
		// The writer is opened anew after each failure. It would inherit the rights of
		// readers that were opened while the file was read-only.
		_ = s.readers.closeIdle()
		if s.room.free() < breath {
			s.room.ballast.resize(abs, 0)
		}
		c, err := s.files.dial(append(slices.Clip(writerPragmas), writerTimeout)...)
		if err == nil {
			s.keepReader()
		}
		return c, explain(abs, err)
	})
	return s, nil
}

// keepReader leaves a reader open beside the writer. The log's index goes with the last
// connection, so on a full disk a failed write would otherwise take reading with it.
func (s *Store) keepReader() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Millisecond) // busy readers serve as well
	defer cancel()
	_ = s.readers.use(ctx, func(c *conn) error { // the next read will meet any failure
		return c.Query(`SELECT count(*) FROM sqlite_schema`, func(sqlstore.Row) error { return nil })
	})
}

// Close waits for running transactions and closes the file. Later ones fail.
func (s *Store) Close() error {
	// The reserve goes before the last connection, which needs room to fold the log in.
	return errors.Join(s.readers.close(nil), s.writer.close(s.room.ballast.close))
}

// Info implements [pubsub.Describer].
func (*Store) Info() pubsub.StoreInfo { return pubsub.StoreInfo{Parallel: 1, Reopens: true} }

// View implements [pubsub.Store].
func (s *Store) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	if err := s.files.check(0); err != nil {
		return err
	}
	return s.readers.use(ctx, func(c *conn) error {
		if err := c.begin(`BEGIN`); err != nil {
			return err
		}
		tx := sqlstore.NewTx(c, nil)
		if _, err := sqlstore.Epoch(tx); err != nil { // the first read fixes the snapshot
			return err
		}
		if err := tx.Run(contract.Now(), fn); err != nil {
			return err
		}
		return c.commit()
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
