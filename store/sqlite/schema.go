package sqlite

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/cenkalti/backoff/v5"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/pubsubx/pubsubx/store/internal/contract"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

const (
	applicationID = 0x50534258 // "PSBX"
	formatVersion = 1
)

// schema is format 1. Items are in a rowid table, so that payloads of any size stay
// out of the keys, and writes to many nodes fill the same pages. Times are
// microseconds since 1970.
const schema = `
CREATE TABLE pubsubx_nodes (
	id       INTEGER PRIMARY KEY,
	service  TEXT NOT NULL,
	name     TEXT NOT NULL,
	revision INTEGER NOT NULL DEFAULT -1,
	items    INTEGER NOT NULL DEFAULT 0,
	due      INTEGER,
	data     BLOB NOT NULL DEFAULT x'',
	config   BLOB NOT NULL DEFAULT x''
) STRICT;
CREATE UNIQUE INDEX pubsubx_nodes_key ON pubsubx_nodes (service, name);
CREATE INDEX pubsubx_nodes_due ON pubsubx_nodes (due) WHERE due IS NOT NULL;

CREATE TABLE pubsubx_items (
	node      INTEGER NOT NULL,
	id        TEXT NOT NULL,
	revision  INTEGER NOT NULL,
	publisher TEXT NOT NULL,
	published INTEGER NOT NULL,
	label     TEXT NOT NULL,
	payload   TEXT NOT NULL
) STRICT;
CREATE UNIQUE INDEX pubsubx_items_id ON pubsubx_items (node, id);
CREATE INDEX pubsubx_items_revision ON pubsubx_items (node, revision);

CREATE TABLE pubsubx_records (
	node  INTEGER NOT NULL,
	space TEXT NOT NULL,
	key   BLOB NOT NULL,
	value BLOB NOT NULL,
	PRIMARY KEY (node, space, key)
) STRICT, WITHOUT ROWID;
`

var errNoDatabase = fmt.Errorf("%w, nor any SQLite database: name another file", ErrForeign)

// prepareFile makes sure that path is a store of the current format.
func prepareFile(ctx context.Context, path string) error {
	// SQLite would make the file readable by all, and not say why it cannot make it.
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		err = f.Close()
	}
	if errors.Is(err, syscall.ENOSPC) {
		return explain(path, err)
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%w: its folder must exist and be writable", errors.Unwrap(err))
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return errors.New("it is a folder: name a file in it")
	} else if err == nil && info.Size() == 1 { // SQLite would take it for empty
		return errNoDatabase
	}

	if err := setAsideForeignLog(path); err != nil {
		return err
	}

	// Processes that switch a new file to WAL together fail at once instead of waiting.
	_, err = backoff.Retry(ctx, func() (struct{}, error) {
		err := initialise(path)
		if err != nil && code(err) != sqlite3.SQLITE_BUSY {
			err = backoff.Permanent(err)
		}
		return struct{}{}, err
	}, backoff.WithBackOff(backoff.NewConstantBackOff(10*time.Millisecond)), backoff.WithMaxElapsedTime(5*time.Second))

	if err = explain(path, err); errors.Is(err, contract.ErrFull) {
		return err
	}
	switch code(err) {
	case sqlite3.SQLITE_NOTADB:
		return errNoDatabase
	case sqlite3.SQLITE_BUSY:
		return fmt.Errorf("another program keeps it locked: %w", err)
	case sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY:
		return fmt.Errorf("the file and its folder must be readable and writable: %w", err)
	}
	return err
}

// setAsideForeignLog saves a backup that was put in the place of a database which had not
// been closed. SQLite would play that one's log into it, and so ruin it. A backup can have
// no log of its own, since it is not in WAL mode until it is first written.
func setAsideForeignLog(path string) error {
	log := path + suffixes[logFile]
	if info, err := os.Stat(log); err != nil || info.Size() == 0 {
		return nil //nolint:nilerr // there is none
	}
	// This reads the file alone. To open it by other means would drop the locks that this
	// process may have on it.
	foreign := false
	if c, err := dial(path, "ro&immutable=1"); err == nil {
		const stmt = `SELECT substr(data, 19, 1) = x'01' AND application_id = ? FROM sqlite_dbpage, pragma_application_id WHERE pgno = 1`
		_ = c.Query(stmt, func(r sqlstore.Row) error { // what is wrong with the file comes out later
			foreign = r.Int(0) == 1
			return nil
		}, int64(applicationID))
		_ = c.close()
	}
	if !foreign {
		return nil
	}
	for _, err := range []error{os.Remove(path + suffixes[indexFile]), os.Rename(log, log+".replaced")} {
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("the log beside it is another database's: %w", err)
		}
	}
	return nil
}

func initialise(path string) error {
	if empty, err := probe(path); err != nil {
		return err
	} else if !empty {
		return nil
	}
	c, err := dial(path, "rw", writerPragmas...)
	if err != nil {
		return err
	}
	defer c.close()
	if err := c.Exec(`BEGIN IMMEDIATE`); err != nil {
		return err
	}
	if empty, err := checkFormat(c); !empty {
		return err
	}
	return c.Exec(fmt.Sprintf(`%s PRAGMA application_id = %d; PRAGMA user_version = %d; COMMIT`, schema, applicationID, formatVersion))
}

// probe checks the format and leaves no trace. A writable connection would fold
// a log that it finds into the file; a read-only one would leave a new log behind.
func probe(path string) (empty bool, err error) {
	mode := "rw"
	if _, err := os.Stat(path + "-wal"); err == nil {
		mode = "ro"
	}
	c, err := dial(path, mode)
	if err != nil {
		return false, err
	}
	defer c.close()
	return checkFormat(c)
}

// checkFormat fails unless the database is empty or of the current format.
func checkFormat(c *conn) (empty bool, err error) {
	var id, version, objects int64
	const stmt = `SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
		FROM pragma_application_id, pragma_user_version`
	err = c.Query(stmt, func(r sqlstore.Row) error {
		id, version, objects = r.Int(0), r.Int(1), r.Int(2)
		return nil
	})
	switch {
	case err != nil:
		return false, err
	case id == 0 && version == 0 && objects == 0:
		return true, nil
	case id != applicationID || version < 1:
		return false, fmt.Errorf("%w, but another program's database: name another file", ErrForeign)
	case version > formatVersion:
		return false, fmt.Errorf("%w (format %d; this one reads %d): upgrade, or restore a backup", ErrNewer, version, formatVersion)
	}
	return false, nil
}
