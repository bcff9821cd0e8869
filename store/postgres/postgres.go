// Package postgres is a [pubsub.Store] in a PostgreSQL database, which several
// instances of a service can share.
package postgres

import (
	"context"
	"crypto/rand"
	"fmt"
	"hash/crc32"
	"sync"
	"time"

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
// work again. If a standby or a restored copy has taken its place, the next update first
// does what [pubsub.Renew] does.
type Store struct {
	pool         *pgxpool.Pool
	queryTimeout time.Duration
	pollInterval time.Duration
	statements   sync.Map // see numbered
	queue        queue
	memory       memory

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
// The URL takes the parameters of libpq and [pgxpool.ParseConfig], and libpq's environment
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
	if err := c.scout(ctx); err != nil {
		return nil, wrap(advise(err))
	}
	pool, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), c.pool)
	if err != nil {
		return nil, wrap(err)
	}
	s := &Store{pool: pool, queryTimeout: c.queryTimeout, pollInterval: c.pollInterval, instance: rand.Text()}
	s.queue.freed = make(chan struct{}, c.pool.MaxConns)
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
	return pubsub.StoreInfo{Reopens: true, Parallel: max(1, int(s.pool.Stat().MaxConns())/2)}
}

// View implements [pubsub.Store].
func (s *Store) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	return s.transact(ctx, plan{view: true}, func(_ *conn, tx pubsub.StoreTx, _ *standing) error { return fn(tx) })
}

// Update implements [pubsub.Store]. If fn leaves the database without a statement
// for query_timeout, the update fails, so that an instance that hangs or is cut off
// does not keep its nodes locked.
func (s *Store) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	return s.transact(ctx, plan{keys: keys}, func(_ *conn, tx pubsub.StoreTx, _ *standing) error { return fn(tx) })
}

// Due implements [pubsub.Store].
func (s *Store) Due(ctx context.Context, limit int) (keys []pubsub.NodeKey, wait time.Duration, err error) {
	return sqlstore.Due(ctx, s, limit)
}

// Keys implements [pubsub.Store].
func (s *Store) Keys(ctx context.Context, after pubsub.NodeKey, limit int) (keys []pubsub.NodeKey, err error) {
	return sqlstore.Keys(ctx, s, after, limit)
}
