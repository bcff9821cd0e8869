package postgres

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

const tooManyConnections = "53300"

// sessionSettings turns synchronous commit on unless it is on in some form, and pins it
// against a reload of the server's configuration. It has the server notice an instance that
// vanishes in the middle of a statement, and takes the lock by which [sessions] finds this one.
//
// It also holds the planner to plain index scans. Every statement has an index made
// for it, but plans are kept, and one made for an empty table must still suit it
// when it has grown.
const sessionSettings = `
SELECT set_config('synchronous_commit', coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on'), false);
SELECT pg_advisory_lock_shared(` + sessionLock + `, oid::integer) FROM pg_namespace WHERE nspname = current_schema();
SET tcp_keepalives_idle = 15;
SET tcp_keepalives_interval = 5;
SET tcp_keepalives_count = 3;
SET plan_cache_mode = force_generic_plan;
SET enable_seqscan = off;
SET enable_bitmapscan = off;
SET enable_sort = off;
SET enable_hashjoin = off;
SET enable_mergejoin = off;
SET max_parallel_workers_per_gather = 0;
SET jit = off`

const sessionLock = "1347633752" // "PSBX"

// sessions selects the process ids of the other sessions on this store.
const sessions = `SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND classid = ` + sessionLock + ` AND objsubid = 2
	AND objid = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())
	AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) AND pid <> pg_backend_pid()`

// setUp prepares a new connection. The search path is set here because a pooler refuses or
// ignores it when connecting.
func (c config) setUp(ctx context.Context, db *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, c.queryTimeout)
	defer cancel()
	if c.searchPath != "" {
		if _, err := db.Exec(ctx, `SELECT set_config('search_path', $1, false)`, pgx.QueryExecModeExec, c.searchPath); err != nil {
			return err
		}
	}
	_, err := db.Exec(ctx, sessionSettings)
	return err
}

// requirePrimary chooses among several hosts. A standby will not do even for reads, since it
// may lack what was acknowledged.
func requirePrimary(ctx context.Context, db *pgconn.PgConn) error {
	results, err := db.Exec(ctx, `SELECT pg_is_in_recovery()`).ReadAll()
	if err == nil && string(results[0].Rows[0][0]) == "t" {
		return errStandby
	}
	return err
}

// scout looks at the server before there is a pool, and fits the pool to it.
func (c config) scout(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.queryTimeout)
	defer cancel()
	db, err := pgx.ConnectConfig(ctx, c.pool.ConnConfig)
	for hasCode(err, tooManyConnections) && pause(ctx, nil, redial) {
		var again error
		if db, again = pgx.ConnectConfig(ctx, c.pool.ConnConfig); again == nil || ctx.Err() == nil {
			err = again
		}
	}
	if err != nil {
		return err
	}
	defer db.Close(ctx)

	const stmt = `SELECT pg_backend_pid(), coalesce(least(nullif(rolconnlimit, -1), nullif(datconnlimit, -1)), -1), rolsuper
		FROM pg_roles, pg_database WHERE rolname = session_user AND datname = current_database()`
	var (
		pid, limit int32
		exempt     bool
	)
	if err := db.QueryRow(ctx, stmt, pgx.QueryExecModeSimpleProtocol).Scan(&pid, &limit, &exempt); err != nil {
		return err
	}
	if p := c.pool; !exempt && limit >= 0 && limit < 4*(p.MaxConns+1) {
		// One is left for Watch, and idle ones are given up, as other instances may need them.
		p.MaxConns, p.MinConns = max(min(p.MaxConns, limit-1), 1), 1
		p.MaxConnIdleTime, p.HealthCheckPeriod = time.Second, time.Second/2
	}
	if uint32(pid) == db.PgConn().PID() { // a pooler makes up its own
		return nil
	}
	return c.checkPooler(ctx, db)
}

var errPooler = errors.New("the URL leads to a pooler that shares sessions, but the store needs its own: " +
	"set pool_mode = session for this database or user, or connect directly")

// checkPooler fails unless each of two connections keeps a session to itself.
func (c config) checkPooler(ctx context.Context, first *pgx.Conn) error {
	second, err := pgx.ConnectConfig(ctx, c.pool.ConnConfig)
	if err != nil {
		return err
	}
	defer second.Close(ctx)
	owners := map[int32]*pgx.Conn{}
	for _, db := range []*pgx.Conn{first, first, second, second, first, second} {
		var pid int32
		if err := db.QueryRow(ctx, `SELECT pg_backend_pid()`, pgx.QueryExecModeSimpleProtocol).Scan(&pid); err != nil {
			return errors.Join(err, errors.New("the pooler must allow at least pool_max_conns + 1 sessions"))
		}
		if owner := owners[pid]; owner != nil && owner != db {
			return errPooler
		}
		owners[pid] = db
	}
	if len(owners) > 2 {
		return errPooler
	}
	return nil
}

// redial is how long to wait before asking again for a connection that was one too many.
const redial = 200 * time.Millisecond

// queue is where transactions wait while the server allows no further connection.
type queue struct {
	refused atomic.Pointer[refusal]
	freed   chan struct{}
}

type refusal struct {
	err error
	at  time.Time
}

// acquire takes a connection. At the server's limit it waits for one of the pool's own.
func (s *Store) acquire(ctx context.Context) (*pgxpool.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, s.queryTimeout)
	defer cancel()
	for {
		if r := s.queue.refused.Load(); r != nil && time.Since(r.at) < redial && s.pool.Stat().IdleConns() == 0 {
			if !pause(ctx, s.queue.freed, redial) {
				return nil, errors.Join(ctx.Err(), r.err)
			}
			continue
		}
		db, err := s.pool.Acquire(ctx)
		if !hasCode(err, tooManyConnections) {
			return db, err
		}
		s.queue.refused.Store(&refusal{err, time.Now()})
	}
}

func (s *Store) release(db *pgxpool.Conn) {
	db.Release()
	select {
	case s.queue.freed <- struct{}{}:
	default:
	}
}

// pause waits for wake or for d, and reports false if ctx ends first.
func pause(ctx context.Context, wake <-chan struct{}, d time.Duration) bool {
	select {
	case <-wake:
	case <-time.After(d):
	case <-ctx.Done():
		return false
	}
	return true
}

// evictStalled ends the sessions of instances that hold locks, and have left a batch of
// statements half sent, or its answer unread, for query_timeout. The server has no time-out
// for that. It reports whether there were any.
func (s *Store) evictStalled(ctx context.Context, db *pgx.Conn) bool {
	const stmt = `SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity WHERE pid IN (` + sessions + `)
		AND usename = session_user AND backend_xid IS NOT NULL AND state = 'active' AND wait_event_type = 'Client'
		AND state_change < clock_timestamp() - $1 * interval '1 millisecond'`
	ctx, cancel := context.WithTimeout(ctx, s.queryTimeout)
	defer cancel()
	var evicted int
	return db.QueryRow(ctx, stmt, float64(s.queryTimeout.Milliseconds())).Scan(&evicted) == nil && evicted > 0
}
