package postgres

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/contract"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

// plan is what kind of transaction to run.
type plan struct {
	view    bool
	keys    []pubsub.NodeKey
	settles bool // it is that of [Store.settle]
}

// work is the body of a transaction. A view has no standing.
type work func(*conn, pubsub.StoreTx, *standing) error

// transact runs fn, once what is in its way has been seen to.
func (s *Store) transact(ctx context.Context, p plan, fn work) error {
	// Every update locks in this order, so none deadlocks.
	p.keys = slices.SortedFunc(slices.Values(p.keys), contract.Compare)
	again, err := s.attempt(ctx, p, fn)
	if again && !errors.Is(err, errMoved) {
		again, err = s.attempt(ctx, p, fn)
	}
	if again && errors.Is(err, errMoved) {
		if err = s.settle(ctx); err == nil {
			_, err = s.attempt(ctx, p, fn)
		}
	}
	return err
}

// attempt says whether, fn not having been called, another attempt may fare better.
func (s *Store) attempt(ctx context.Context, p plan, fn work) (again bool, err error) {
	db, err := s.acquire(ctx)
	if err != nil {
		return false, wrap(err)
	}
	c := &conn{ctx: ctx, store: s, db: db}
	tx := sqlstore.NewTx(c, p.keys)
	now, st, err := s.begin(c, tx, p)
	if err != nil {
		dead := db.Conn().IsClosed()
		c.release()
		return s.remedy(ctx, err, dead), err
	}
	defer c.release()
	if err := tx.Run(now, func(tx pubsub.StoreTx) error { return fn(c, tx, st) }); err != nil {
		return false, err
	}

	committed, changed := false, tx.Changed()
	c.queue(`COMMIT`).Exec(func(tag pgconn.CommandTag) error {
		if committed = tag.String() == "COMMIT"; !committed {
			return errors.New("the transaction was rolled back")
		}
		return nil
	})
	s.queueHints(c, changed)
	if err := c.flush(); !committed {
		return false, err
	}
	if len(changed) > 0 { // the id of a transaction that wrote nothing may come again after a crash
		s.memory.note(st.progress())
	}
	return false, nil
}

// remedy does what it can about a transaction's failure to begin, and says if that was anything.
func (s *Store) remedy(ctx context.Context, err error, dead bool) (helped bool) {
	switch {
	case ctx.Err() != nil:
		return false
	case errors.Is(err, errMoved):
		return true
	case errors.Is(err, context.DeadlineExceeded), hasCode(err, "55P03", "57014"): // the server's own time-outs
		ctx, cancel := context.WithTimeout(ctx, min(s.queryTimeout, time.Second))
		defer cancel()
		db, err := s.acquire(ctx)
		if err != nil {
			return false
		}
		defer s.release(db)
		return s.evictStalled(ctx, db.Conn())
	case dead, errors.Is(err, errStandby), hasCode(err, "25006"): // read_only_sql_transaction
		// After a restart or a failover the pool's other connections are no better.
		s.pool.Reset()
		return true
	}
	return false
}

const selectClock = `SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint`

// begin starts a transaction, in one round trip.
func (s *Store) begin(c *conn, tx *sqlstore.Tx, p plan) (now time.Time, st *standing, err error) {
	if p.view {
		c.queue(`BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY`)
		c.queueQuery(sqlstore.EpochQuery, tx.LoadEpoch())
		err = c.Query(selectClock, func(r sqlstore.Row) error {
			now = contract.Time(r.Int(0))
			return nil
		})
		return now, nil, err
	}

	st = &standing{known: s.memory.recall()}
	if st.server, err = s.witness(c.ctx, c.db.Conn()); err != nil {
		return now, nil, wrap(err)
	}
	c.queue(`BEGIN ISOLATION LEVEL READ COMMITTED`)
	c.queue(`SET LOCAL idle_in_transaction_session_timeout = ` + strconv.FormatInt(s.queryTimeout.Milliseconds(), 10))
	if p.settles {
		// This waits for running updates, whose revisions would otherwise be below the new floor.
		c.queue(`LOCK TABLE pubsubx_nodes IN SHARE ROW EXCLUSIVE MODE`)
	}
	queueLocks(c, tx, p.keys)
	c.queueQuery(sqlstore.EpochQuery, tx.LoadEpoch())
	err = c.Query(selectClock+`, pg_current_xact_id()::text::bigint, `+readHome, func(r sqlstore.Row) error {
		now, st.xid, st.home = contract.Time(r.Int(0)), r.Int(1), r.String(2)
		return nil
	})
	if err == nil {
		st.epoch, err = sqlstore.Epoch(tx)
	}
	if err == nil && !p.settles {
		err = wrap(s.check(st))
	}
	return now, st, err
}

// queueLocks locks and loads the nodes of an update.
//
// The locks are on rows, of which there can be any number. A node that exists has
// its row locked, though not written; one that does not gets a row until the
// transaction ends, on which rivals wait. Only a later statement is sure to see what
// the last holder committed.
func queueLocks(c *conn, tx *sqlstore.Tx, keys []pubsub.NodeKey) {
	const (
		wanted = `unnest(?::bytea[], ?::bytea[]) AS wanted (service, name)`
		lock   = `INSERT INTO pubsubx_nodes (service, name) SELECT service, name FROM ` + wanted + `
			ON CONFLICT (service, name) DO UPDATE SET items = 0 WHERE false`
		load = `SELECT n.* FROM ` + wanted + `, LATERAL (SELECT ` + sqlstore.NodeColumns + ` FROM pubsubx_nodes
			WHERE service = wanted.service AND name = wanted.name LIMIT 1) n`
	)
	services, names := make([][]byte, len(keys)), make([][]byte, len(keys))
	for i, k := range keys {
		services[i], names[i] = []byte(k.Service.String()), []byte(k.Node)
	}
	c.queue(lock, services, names)
	c.queueQuery(load, tx.Load, services, names)
}
