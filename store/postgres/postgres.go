// Package postgres is a [pubsub.Store] in a PostgreSQL database, which several
// instances of a service can share.
package postgres

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/contract"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

// Errors with which [Open] refuses a database, and leaves it as it was.
var (
	// ErrForeign says that something else has taken the names of the store's tables.
	ErrForeign = contract.ErrForeign
	// ErrNewer says that the tables' format is newer than this package.
	ErrNewer = contract.ErrNewer
)

// Store is a durable [pubsub.Store] and a [pubsub.Watcher]. Updates of one node take
// turns, across all instances; those of different nodes run in parallel. Its clock
// is the database's. While the database is away calls fail, and afterwards they
// work again.
type Store struct {
	pool         *pgxpool.Pool
	queryTimeout time.Duration
	pollInterval time.Duration
	statements   sync.Map // see numbered

	instance string // tells this Store's hints from others'
	channel  string // carries the hints

	closed   context.Context
	stop     context.CancelFunc
	watching sync.RWMutex // read-locked by each Watch
}

// Open opens the store in the database that url names, such as
// postgres://user:password@host/database. If there is none, it creates one: four
// tables named pubsubx_*, in the first schema of the search path.
//
// The URL takes the parameters of [pgxpool.ParseConfig] and libpq's environment
// variables, such as PGPASSWORD. These are added or have defaults of their own:
//
//	connect_timeout=5   seconds to wait for a connection
//	pool_max_conns=8    connections for transactions; Watch takes one more
//	query_timeout=30s   the longest wait for an answer, a lock or a free connection
//	poll_interval=10s   how often Watch looks for changes that it was not told of
//
// An error never repeats the password.
func Open(ctx context.Context, url string) (*Store, error) {
	c, err := parseConfig(url)
	if err != nil {
		return nil, wrap(err)
	}
	pool, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), c.pool)
	if err != nil {
		return nil, wrap(err)
	}
	s := &Store{pool: pool, queryTimeout: c.queryTimeout, pollInterval: c.pollInterval, instance: rand.Text()}
	schema, err := s.prepareSchema(ctx)
	if err != nil {
		pool.Close()
		return nil, wrap(advise(err))
	}
	s.channel = fmt.Sprintf("pubsubx_%08x", crc32.ChecksumIEEE([]byte(schema)))
	s.closed, s.stop = context.WithCancel(context.Background())
	return s, nil
}

// Close ends every [Store.Watch], waits for running transactions and closes the
// connections. Later transactions fail.
func (s *Store) Close() error {
	s.stop()
	s.watching.Lock()
	defer s.watching.Unlock()
	s.pool.Close()
	return nil
}

// Info implements [pubsub.Describer]. Half of the connections are for updates.
func (s *Store) Info() pubsub.StoreInfo {
	return pubsub.StoreInfo{Parallel: max(1, int(s.pool.Stat().MaxConns())/2)}
}

// View implements [pubsub.Store].
func (s *Store) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	return s.transact(ctx, nil, fn, func(c *conn, _ *sqlstore.Tx) {
		c.queue(`BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY`)
	})
}

// Update implements [pubsub.Store]. If fn leaves the database without a statement
// for query_timeout, the update fails, so that an instance that hangs or is cut off
// does not keep its nodes locked.
func (s *Store) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	// Every update locks in this order, so none deadlocks.
	keys = slices.SortedFunc(slices.Values(keys), contract.Compare)
	services, names := make([][]byte, len(keys)), make([][]byte, len(keys))
	for i, k := range keys {
		services[i], names[i] = []byte(k.Service.String()), []byte(k.Node)
	}
	// The locks are on rows, of which there can be any number. A node that exists has
	// its row locked, though not written; one that does not gets a row until the
	// transaction ends, on which rivals wait. Only a later statement is sure to see what
	// the last holder committed.
	const (
		wanted = `unnest(?::bytea[], ?::bytea[]) AS wanted (service, name)`
		lock   = `INSERT INTO pubsubx_nodes (service, name) SELECT service, name FROM ` + wanted + `
			ON CONFLICT (service, name) DO UPDATE SET items = 0 WHERE false`
		load = `SELECT n.* FROM ` + wanted + `, LATERAL (SELECT ` + sqlstore.NodeColumns + ` FROM pubsubx_nodes
			WHERE service = wanted.service AND name = wanted.name LIMIT 1) n`
	)
	return s.transact(ctx, keys, fn, func(c *conn, tx *sqlstore.Tx) {
		c.queue(`BEGIN ISOLATION LEVEL READ COMMITTED`)
		c.queue(`SET LOCAL idle_in_transaction_session_timeout = ` + strconv.FormatInt(s.queryTimeout.Milliseconds(), 10))
		c.queue(lock, services, names)
		c.queueQuery(load, tx.Load, services, names)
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

// transact runs fn in a transaction, whose first statements begin queues.
func (s *Store) transact(
	ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error, begin func(*conn, *sqlstore.Tx),
) error {
	stale, err := s.attempt(ctx, keys, fn, begin)
	if stale {
		_, err = s.attempt(ctx, keys, fn, begin)
	}
	return err
}

// attempt reports as stale a connection that turns out dead or read-only before fn
// is called.
func (s *Store) attempt(
	ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error, begin func(*conn, *sqlstore.Tx),
) (stale bool, err error) {
	acquiring, cancel := context.WithTimeout(ctx, s.queryTimeout)
	db, err := s.pool.Acquire(acquiring)
	cancel()
	if err != nil {
		return false, wrap(err)
	}
	c := &conn{ctx: ctx, store: s, db: db}
	defer c.release()

	tx := sqlstore.NewTx(c, keys)
	begin(c, tx)
	var now time.Time
	err = c.Query(`SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint`, func(r sqlstore.Row) error {
		now = contract.Time(r.Int(0))
		return nil
	})
	if err != nil {
		// After a restart or a failover the pool's other connections are no better.
		dead := db.Conn().IsClosed() && ctx.Err() == nil && !errors.Is(err, context.DeadlineExceeded)
		if stale = dead || hasCode(err, "25006"); stale { // read_only_sql_transaction
			s.pool.Reset()
		}
		return stale, err
	}
	if err := tx.Run(now, fn); err != nil {
		return false, err
	}

	committed := false
	c.queue(`COMMIT`).Exec(func(tag pgconn.CommandTag) error {
		if committed = tag.String() == "COMMIT"; !committed {
			return errors.New("the transaction was rolled back")
		}
		return nil
	})
	s.queueHints(c, tx.Changed())
	if err := c.flush(); !committed {
		return false, err
	}
	return false, nil
}
