package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net/url"
	"path/filepath"
	"strings"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

// conn is one connection, which prepares each statement once. It uses the driver
// without database/sql, whose goroutines, locks and conversions would cost more
// than the statements do.
type conn struct {
	db    driver.Conn
	stmts map[string]stmt
	args  []driver.NamedValue
	row   row

	files  *sentry // that count it, if any
	inTx   bool
	failed bool // SQLite has reported an error, so the connection is not used again
}

type stmt interface {
	io.Closer
	driver.StmtExecContext
	driver.StmtQueryContext
}

func uri(path, mode string) string {
	name := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: "mode=" + mode}
	return name.String()
}

// dial opens the existing file at an absolute path, in mode "rw" or "ro".
func dial(path, mode string, pragmas ...string) (*conn, error) {
	db, err := new(sqlite.Driver).Open(uri(path, mode))
	if err != nil {
		return nil, err
	}
	c := &conn{db: db, stmts: map[string]stmt{}}
	for _, pragma := range append([]string{busyTimeout}, pragmas...) {
		if err := c.Exec(pragma); err != nil {
			return nil, errors.Join(err, c.close())
		}
	}
	return c, nil
}

// close rolls back any open transaction.
func (c *conn) close() error {
	for _, s := range c.stmts {
		_ = s.Close() // it can only repeat the error of the last run
	}
	if c.files != nil {
		return c.files.release(c.db.Close)
	}
	return c.db.Close()
}

func (c *conn) begin(stmt string) error {
	err := c.Exec(stmt)
	c.inTx = err == nil
	return err
}

func (c *conn) commit() error {
	err := c.Exec(`COMMIT`)
	c.inTx = err != nil
	return err
}

func (c *conn) prepare(text string, args []any) (stmt, error) {
	c.args = c.args[:0]
	for i, arg := range args {
		c.args = append(c.args, driver.NamedValue{Ordinal: i + 1, Value: arg})
	}
	if s, ok := c.stmts[text]; ok {
		return s, nil
	}
	s, err := c.db.Prepare(text)
	if err != nil {
		return nil, err
	}
	c.stmts[text] = s.(stmt)
	return s.(stmt), nil
}

// Exec and Query take no context: statements are short, and the driver would
// start a goroutine to watch each.
func (c *conn) Exec(text string, args ...any) error {
	s, err := c.prepare(text, args)
	if err == nil {
		_, err = s.ExecContext(context.Background(), c.args)
	}
	return c.note(err)
}

func (c *conn) Query(text string, each func(sqlstore.Row) error, args ...any) error {
	s, err := c.prepare(text, args)
	if err != nil {
		return c.note(err)
	}
	rows, err := s.QueryContext(context.Background(), c.args)
	if err != nil {
		return c.note(err)
	}
	dest := c.row[:len(rows.Columns())]
	for err == nil {
		if err = rows.Next(dest); err == nil {
			err = each(&c.row)
		}
	}
	if closeErr := rows.Close(); errors.Is(err, io.EOF) {
		err = closeErr
	}
	return c.note(err)
}

// note wraps a statement's error, and remembers it: the transaction's function may
// return another.
func (c *conn) note(err error) error {
	if err == nil {
		return nil
	}
	c.failed = c.failed || code(err) != 0
	if code(err) == sqlite3.SQLITE_CORRUPT {
		return fmt.Errorf("sqlite: %w: %w", pubsub.ErrDamaged, err)
	}
	return fmt.Errorf("sqlite: %w", err)
}

// code returns SQLite's primary result code for err, or zero.
func code(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code() & 0xff
	}
	return 0
}

// row has room for the widest result.
type row [8]driver.Value

func (r *row) Int(i int) int64 {
	v, _ := r[i].(int64)
	return v
}

func (r *row) String(i int) string {
	if b, ok := r[i].([]byte); ok {
		return string(b)
	}
	s, _ := r[i].(string)
	return s
}
