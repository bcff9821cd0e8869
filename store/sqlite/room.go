package sqlite

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"syscall"

	sqlite3 "modernc.org/sqlite/lib"

	"github.com/pubsubx/pubsubx/store/internal/contract"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

// Removing takes room too: every page that it touches goes through the log. So the store
// stops growing while the disk still has a reserve as large as the data, and holds that
// reserve as ballast against other programs.
const (
	minReserve = 1 << 20
	maxReserve = 256 << 20
	// plenty is more than an update writes. With that much to spare, nothing is counted.
	plenty = 256 << 20
	minLog = 128 << 10
	// breath is left free for the files that a connection needs.
	breath = 64 << 10
	// unknown stands for the free room where the system does not tell it.
	unknown = math.MaxInt64 / 4
)

// room shares the disk out among the data, the log and the reserve. It belongs to whoever
// holds the writer.
type room struct {
	files   *sentry
	ballast ballast

	// As of the running update, in bytes:
	capacity int64 // what the store has, and could have
	used     int64 // by data
	logLimit int64
	scarce   bool

	trimAt  int64 // the size of the log at which to try again what a reader has prevented
	refused int64 // one more than the budget that last proved too small, or zero
}

func (r *room) free() int64 { return freeBytes(filepath.Dir(r.files.path)) }

func (r *room) reserve(used int64) int64 { return min(used+min(minReserve, r.capacity/8), maxReserve) }

// prepare makes room for an update, before it begins.
func (r *room) prepare(c *conn, maxLog int64) error {
	main, log := r.files.sizes()
	free := r.free()
	r.capacity, r.used = free+r.ballast.size+main+log, main
	r.logLimit = min(max(r.capacity/16, minLog), maxLog)
	r.scarce = free < r.reserve(main)+plenty
	if free < r.reserve(main)+log+r.logLimit {
		r.ballast.resize(r.files.path, 0)
	}
	return r.trimLog(c, log)
}

// trimLog empties a log that has grown large. SQLite starts the log over only at a moment
// when nobody reads it, and under overlapping views that never comes.
func (r *room) trimLog(c *conn, log int64) error {
	if log <= r.logLimit {
		r.trimAt = 0
	}
	if log <= r.logLimit || (log < r.trimAt && r.refused == 0) {
		return nil
	}
	// The wait is brief, and running out of it is no error: a backup may read for minutes.
	// Waiting again at every update would slow all of them down for that long.
	err := c.Query(`PRAGMA wal_checkpoint(TRUNCATE)`, func(row sqlstore.Row) error {
		if r.trimAt = 0; row.Int(0) != 0 {
			r.trimAt = log + r.logLimit/4
		}
		return nil
	})
	return errors.Join(err, r.files.check(indexFile))
}

// slack returns by how much the data could grow, were its reserve to stay the same.
func (r *room) slack(c *conn) (slack, used int64, err error) {
	const stmt = `SELECT page_count * page_size, freelist_count * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size`
	err = c.Query(stmt, func(row sqlstore.Row) error {
		used = row.Int(0) - row.Int(1)
		slack = r.capacity - row.Int(0) - r.reserve(used) - max(r.logLimit, r.trimAt)
		return nil
	})
	return slack, used, err
}

// budget returns how many bytes of items the update that has begun may add.
func (r *room) budget(c *conn) (int64, error) {
	if !r.scarce {
		return unknown, nil
	}
	slack, used, err := r.slack(c)
	r.used = used
	return max(slack/2, 0), err // each byte needs another in the reserve
}

// admit judges an update before its commit. The budget only estimates, and covers no records.
func (r *room) admit(c *conn, tx *sqlstore.Tx) error {
	if !r.scarce || tx.OnlyRemoves() {
		return nil
	}
	slack, used, err := r.slack(c)
	if err == nil && used > r.used && slack < -r.logLimit/2 {
		return sqlstore.ErrNoRoom
	}
	return err
}

// settle takes the reserve back after an update.
func (r *room) settle() {
	const step = 64 << 10
	if want := r.reserve(r.used) / step * step; want > r.ballast.size || want < r.ballast.size/2 {
		r.ballast.resize(r.files.path, min(want, max(r.free()+r.ballast.size-breath, 0)))
	}
}

// explain names a full disk, for which SQLite has several errors.
func explain(path string, err error) error {
	switch c := code(err); {
	case errors.Is(err, syscall.ENOSPC):
	case c != sqlite3.SQLITE_FULL && c != sqlite3.SQLITE_IOERR && c != sqlite3.SQLITE_CANTOPEN:
		return err
	case c != sqlite3.SQLITE_FULL && freeBytes(filepath.Dir(path)) > breath:
		return err
	}
	return fmt.Errorf("%w: make room in %q (%w)", contract.ErrFull, filepath.Dir(path), err)
}
