package postgres

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

// The most statements, and bytes of their arguments, that wait in a conn.
const (
	maxQueued      = 512
	maxQueuedBytes = 1 << 20
)

// conn is a connection for the span of one transaction. It holds writes back and
// sends them with the next query or the commit, so only reads cost a round trip.
type conn struct {
	ctx    context.Context
	store  *Store
	db     *pgxpool.Conn
	queued pgx.Batch
	bytes  int
}

func (c *conn) queue(stmt string, args ...any) *pgx.QueuedQuery {
	for i, arg := range args {
		switch arg := arg.(type) {
		case string:
			args[i] = []byte(arg) // as a string it would be read as bytea's escaped form
			c.bytes += len(arg)
		case []byte:
			c.bytes += len(arg)
		}
	}
	return c.queued.Queue(c.store.numbered(stmt), args...)
}

func (c *conn) queueQuery(stmt string, each func(sqlstore.Row) error, args ...any) {
	c.queue(stmt, args...).Query(func(rows pgx.Rows) error {
		for rows.Next() {
			if err := each(row(rows.RawValues())); err != nil {
				return err
			}
		}
		return rows.Err()
	})
}

// flush makes one round trip.
func (c *conn) flush() error {
	ctx, cancel := context.WithTimeout(c.ctx, c.store.queryTimeout)
	defer cancel()
	err := c.db.SendBatch(ctx, &c.queued).Close()
	c.queued, c.bytes = pgx.Batch{}, 0
	return wrap(err)
}

func (c *conn) Exec(stmt string, args ...any) error {
	c.queue(stmt, args...)
	if c.queued.Len() < maxQueued && c.bytes < maxQueuedBytes {
		return nil
	}
	return c.flush()
}

func (c *conn) Query(stmt string, each func(sqlstore.Row) error, args ...any) error {
	c.queueQuery(stmt, each, args...)
	return c.flush()
}

// release rolls back what is open. If that fails, the pool closes the connection.
func (c *conn) release() {
	if pg := c.db.Conn().PgConn(); !pg.IsClosed() && pg.TxStatus() != 'I' {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(c.ctx), min(c.store.queryTimeout, time.Second))
		defer cancel()
		_ = pg.Exec(ctx, `ROLLBACK`).Close()
	}
	c.store.release(c.db)
}

// numbered returns stmt with $1, $2 and so on for its question marks.
func (s *Store) numbered(stmt string) string {
	if text, ok := s.statements.Load(stmt); ok {
		return text.(string)
	}
	text := stmt
	for i := range strings.Count(stmt, "?") {
		text = strings.Replace(text, "?", "$"+strconv.Itoa(i+1), 1)
	}
	s.statements.Store(stmt, text)
	return text
}

// row is a row of bigint and bytea columns, which pgx asks for in binary format.
type row [][]byte

func (r row) Int(i int) int64     { return int64(binary.BigEndian.Uint64(r[i])) }
func (r row) String(i int) string { return string(r[i]) }

func wrap(err error) error {
	if err == nil {
		return nil
	}
	if hasCode(err, "XX001", "XX002") { // data_corrupted, index_corrupted
		return fmt.Errorf("postgres: %w: %w", pubsub.ErrDamaged, err)
	}
	return fmt.Errorf("postgres: %w", err)
}

func hasCode(err error, codes ...string) bool {
	e, ok := errors.AsType[*pgconn.PgError](err)
	return ok && slices.Contains(codes, e.Code)
}
