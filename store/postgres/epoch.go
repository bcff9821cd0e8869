package postgres

import (
	"context"
	"errors"
	"math"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/pubsubx/pubsubx/internal/epoch"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

// A copy of a database, be it a standby or a backup, may lack writes that were acknowledged.
// So the store records its home: the server on which its data was written. Each update
// compares that with where it runs, and begins a new epoch first if the data has moved. A
// restart or a crash moves nothing.
//
// The record has a line for each witness, and last the id of the transaction that wrote it.
// A row that was dumped and restored no longer has that id.
const (
	homeRow   = ` FROM pubsubx_records WHERE node = 0 AND space = '' AND key = 'home'`
	readHome  = `coalesce((SELECT value || convert_to('=' || xmin::text, 'SQL_ASCII')` + homeRow + `), '')`
	writeHome = `INSERT INTO pubsubx_records VALUES (0, '', 'home', ?::bytea || convert_to(pg_current_xact_id()::xid::text, 'SQL_ASCII'))
		ON CONFLICT (node, space, key) DO UPDATE SET value = excluded.value`
)

// witnesses tell one server from another. One that is not available stays empty.
type witnesses [3]string

var witnessQueries = witnesses{
	// The cluster.
	`SELECT system_identifier::text FROM pg_control_system()`,
	// The timeline, which every promotion changes.
	`SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8)`,
	// The files, since a copy that is simply started keeps its timeline. This takes a privilege.
	`SELECT concat(extract(epoch FROM (pg_stat_file('PG_VERSION', true)).change)::bigint, ' ',
		extract(epoch FROM (pg_stat_file('backup_label.old', true)).modification)::bigint)`,
}

var (
	errStandby = errors.New("the server is a standby, and so read-only")
	errMoved   = errors.New("the data has moved to another server")
)

// witness identifies a connection's server, once: no connection outlives its primary.
func (s *Store) witness(ctx context.Context, db *pgx.Conn) (w witnesses, err error) {
	const name = "witnesses"
	if w, ok := db.PgConn().CustomData()[name].(witnesses); ok {
		return w, nil
	}
	ctx, cancel := context.WithTimeout(ctx, s.queryTimeout)
	defer cancel()
	var standby, seesFiles bool
	const stmt = `SELECT pg_is_in_recovery(), has_function_privilege('pg_stat_file(text, boolean)', 'execute')`
	if err := db.QueryRow(ctx, stmt, pgx.QueryExecModeExec).Scan(&standby, &seesFiles); err != nil {
		return w, err
	}
	if standby {
		return w, errStandby
	}
	queries := witnessQueries[:]
	if !seesFiles { // asking would leave an error in the server's log
		queries = queries[:2]
	}
	for i, query := range queries {
		// Hosted servers forbid, or lack, some of these functions.
		if err := db.QueryRow(ctx, query, pgx.QueryExecModeExec).Scan(&w[i]); err != nil && !hasCode(err, "42501", "42883", "0A000", "55000") {
			return w, err
		}
	}
	db.PgConn().CustomData()[name] = w
	return w, nil
}

// house says whether a result of readHome names this server.
func (w witnesses) house(home string) bool {
	for _, ours := range w {
		var theirs string
		if theirs, home, _ = strings.Cut(home, "\n"); theirs != ours && theirs != "" && ours != "" {
			return false
		}
	}
	written, found, _ := strings.Cut(home, "=")
	return written == found && found != ""
}

// progress is how far this Store has seen the database come. It finds out a copy that no
// witness can tell from its original, as long as the instance has kept running.
type progress struct {
	floor uint64
	xid   int64 // of its latest commit at that floor
}

type memory struct {
	mu sync.Mutex
	progress
}

func (m *memory) recall() progress {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.progress
}

func (m *memory) note(p progress) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if p.after(m.progress) {
		m.progress = p
	}
}

func (p progress) after(q progress) bool {
	return p.floor > q.floor || (p.floor == q.floor && p.xid > q.xid)
}

// standing is what an update finds out about the data when it begins.
type standing struct {
	server witnesses
	home   string
	epoch  epoch.Epoch
	// known is from before the transaction began, so xid must be above it.
	known progress
	xid   int64
}

func (st *standing) progress() progress { return progress{st.epoch.Floor, st.xid} }

// wentBack says whether the data needs a new epoch. That of the first release has no home yet.
func (st *standing) wentBack() bool {
	if st.home == "" {
		return st.epoch.Ended || st.known.xid != 0
	}
	return st.epoch.Ended || !st.server.house(st.home) || !st.progress().after(st.known)
}

// settle gives the data its home on this server, in a new epoch if it went back. Of several
// instances the first does.
func (s *Store) settle(ctx context.Context) error {
	_, err := s.attempt(ctx, plan{keys: sqlstore.EpochKeys(), settles: true}, func(c *conn, tx pubsub.StoreTx, st *standing) error {
		if st.wentBack() {
			old := st.epoch
			old.Floor = max(old.Floor, st.known.floor)
			st.epoch = old.Next(tx.Now())
			if err := sqlstore.SetEpoch(tx, st.epoch); err != nil {
				return err
			}
		} else if st.home != "" {
			return nil
		}
		return c.Exec(writeHome, strings.Join(st.server[:], "\n")+"\n")
	})
	return err
}

// check fails with errMoved unless an update may go ahead.
func (s *Store) check(st *standing) error {
	if st.wentBack() {
		// Whatever else happens to the transaction ids now, this epoch is over.
		s.memory.note(progress{max(st.epoch.Floor, st.known.floor), math.MaxInt64})
		return errMoved
	}
	if st.home == "" {
		return errMoved
	}
	return nil
}
