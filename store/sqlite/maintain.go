package sqlite

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	sqlite3 "modernc.org/sqlite/lib"

	"github.com/pubsubx/pubsubx/store/internal/contract"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

// Usage returns the bytes in the file and its log, and those free on their disk, or -1 if
// that is not known. The reserve is in neither. It fails if the files were removed.
func (s *Store) Usage(context.Context) (size, free int64, err error) {
	err = s.files.check(allFiles)
	main, log := s.files.sizes()
	if free = s.room.free(); free == unknown {
		free = -1
	}
	return main + log, free, err
}

// Probe commits a write that changes nothing, and fails if that does or there is no room
// for further items.
func (s *Store) Probe(ctx context.Context) error {
	// After a refusal it takes more room than there was, or enough for a large item.
	const small, large = 4 << 10, 512 << 10
	return s.write(ctx, nil, func(c *conn, tx *sqlstore.Tx) error {
		if tx.Budget < min(s.room.refused+small, large) {
			return fmt.Errorf("%w, and has only its reserve left", contract.ErrFull)
		}
		return c.Exec(fmt.Sprint(`PRAGMA user_version = `, formatVersion))
	})
}

// Alone fails if another Store or program has the file open. No transaction may be running.
func (s *Store) Alone(context.Context) error {
	if err := errors.Join(s.readers.closeIdle(), s.writer.closeIdle()); err != nil {
		return err
	}
	// Every connection holds a shared lock on the file for as long as it is open.
	c, err := dial(s.path, "rw", `PRAGMA busy_timeout = 200`, `PRAGMA locking_mode = EXCLUSIVE`, `PRAGMA user_version`)
	switch code(err) {
	case sqlite3.SQLITE_BUSY:
		return fmt.Errorf("sqlite: %w: another program has %q open", contract.ErrInUse, s.path)
	case sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY:
		return nil // a file that we may only read cannot be locked
	}
	if err != nil {
		return err
	}
	return c.close()
}

// CopyTo writes the store as it is at one moment to the file at path, which is empty or
// absent. Updates go on meanwhile. Use store.Backup for a copy that may be restored.
func (s *Store) CopyTo(ctx context.Context, path string) error {
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	c, err := s.files.dial()
	if err != nil {
		return err
	}
	defer c.close()
	stmt, err := c.prepare(`VACUUM INTO ?`, []any{uri(path, "rwc")})
	if err == nil {
		_, err = stmt.ExecContext(ctx, c.args)
	}
	return explain(path, c.note(err))
}
