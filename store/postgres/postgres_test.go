//go:build unix

package postgres

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/internal/test/workload"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/storetest"
)

const patience = 20 * time.Second

var key = workload.Key("node")

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(t testing.TB, url string) *Store {
	t.Helper()
	s, err := Open(t.Context(), url)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}

func publish(ctx context.Context, s *Store) error { return workload.Publish(ctx, s, key, 1<<20, 1) }

// revision returns the node's revision, having checked its items against it.
func revision(t *testing.T, s *Store) int {
	t.Helper()
	state, items, err := workload.Read(t.Context(), s, key, 1<<20)
	require.NoError(t, err)
	require.Len(t, items, int(state.Revision))
	return len(items)
}

func scalar(t *testing.T, s *Store, query string) (value string) {
	t.Helper()
	require.NoError(t, s.pool.QueryRow(t.Context(), `SELECT (`+query+`)::text`).Scan(&value))
	return value
}

func TestServer(t *testing.T) {
	t.Parallel()
	// The defaults are ones that the store must override, or do without.
	pg := testenv.StartPostgres(t, "synchronous_commit=off", "default_transaction_isolation=serializable",
		"max_locks_per_transaction=10", "max_connections=40")
	for _, c := range []struct {
		name string
		run  func(*testing.T, *testenv.Postgres)
	}{
		{"Contract", testContract},
		{"OpenTogether", testOpenTogether},
		{"Refusal", testRefusal},
		{"OpenErrors", testOpenErrors},
		{"SynchronousCommit", testSynchronousCommit},
		{"OverlappingBatches", testOverlappingBatches},
		{"Plans", testPlans},
		{"RoundTrips", testRoundTrips},
		{"Hints", testHints},
		{"Polling", testPolling},
		{"Unreachable", testUnreachable},
		{"HungInstance", testHungInstance},
		{"ReadOnly", testReadOnly},
		{"Restart", testRestart},
		{"Kill", testKill},
	} {
		t.Run(c.name, func(t *testing.T) { c.run(t, pg) })
	}
}

func testContract(t *testing.T, pg *testenv.Postgres) {
	var url string
	storetest.Run(t, storetest.Factory{
		New: func(t *testing.T) pubsub.Store {
			url = pg.NewURL(t)
			return open(t, url)
		},
		Reopen: func(t *testing.T, s pubsub.Store) pubsub.Store {
			require.NoError(t, s.(*Store).Close())
			return open(t, url)
		},
		Peer: func(t *testing.T, _ pubsub.Store) pubsub.Store { return open(t, url) },
	})
}

func testOpenTogether(t *testing.T, pg *testenv.Postgres) {
	url := pg.NewURL(t)
	var g errgroup.Group
	for range 8 {
		g.Go(func() error {
			s, err := Open(t.Context(), url)
			if err != nil {
				return err
			}
			return errors.Join(publish(t.Context(), s), s.Close())
		})
	}
	require.NoError(t, g.Wait())
	s := open(t, url)
	assert.Equal(t, 8, revision(t, s))
	assert.Equal(t, "{1}", scalar(t, s, `SELECT array_agg(version) FROM pubsubx_format`))
}

func testRefusal(t *testing.T, pg *testenv.Postgres) {
	for i, c := range []struct {
		script string
		want   error
	}{
		{`CREATE TABLE pubsubx_format AS SELECT 2 AS version`, ErrNewer},
		{`CREATE TABLE pubsubx_format AS SELECT 1 AS version`, ErrForeign},
		{`CREATE TABLE pubsubx_format (other text)`, ErrForeign},
		{`CREATE TABLE pubsubx_items (x integer)`, ErrForeign},
	} {
		schema := fmt.Sprint("refusal", i)
		pg.SQL(t, fmt.Sprintf(`CREATE SCHEMA %s; SET search_path = %[1]s; %s`, schema, c.script))
		_, err := Open(t.Context(), pg.URL()+"&search_path="+schema)
		require.ErrorIs(t, err, c.want, c.script)
		assert.Equal(t, "1", pg.SQL(t, `SELECT count(*) FROM pg_tables WHERE schemaname = '`+schema+`'`))
	}
}

func testOpenErrors(t *testing.T, pg *testenv.Postgres) {
	pg.SQL(t, `CREATE USER guest PASSWORD '`+pg.Password+`'; REVOKE CREATE ON SCHEMA public FROM PUBLIC`)
	with := func(old, replacement string) string { return strings.Replace(pg.URL(), old, replacement, 1) }
	for url, advice := range map[string]string{
		with("@", "x@"):                   "check the user and password",
		with("/postgres?", "/absent?"):    "create the database",
		with("//postgres:", "//guest:"):   "make the user the database's owner",
		pg.URL() + "&search_path=absent":  "set search_path",
		pg.URL() + "&no_such_parameter=1": "check the parameters",
		with(fmt.Sprint(":", pg.Port, "/"), fmt.Sprint(":", testenv.FreePort(t), "/")): "check the host and port",
	} {
		_, err := Open(t.Context(), url)
		require.ErrorContains(t, err, advice)
		assert.NotContains(t, err.Error(), pg.Password)
	}
}

func testSynchronousCommit(t *testing.T, pg *testenv.Postgres) {
	const setting = `current_setting('synchronous_commit')`
	url := pg.NewURL(t)
	assert.Equal(t, "on", scalar(t, open(t, url), setting))
	assert.Equal(t, "remote_apply", scalar(t, open(t, url+"&synchronous_commit=remote_apply"), setting))
}

// Each batch names many times more nodes than the server's lock table has room for.
func testOverlappingBatches(t *testing.T, pg *testenv.Postgres) {
	url := pg.NewURL(t)
	var g errgroup.Group
	for _, stride := range []int{1, 4999, 7} {
		s, keys := open(t, url), []pubsub.NodeKey{key}
		for i := range 5000 {
			keys = append(keys, workload.Key(strconv.Itoa(i*stride%5000)))
		}
		g.Go(func() error {
			return s.Update(t.Context(), keys, func(tx pubsub.StoreTx) error {
				n, err := tx.Node(key)
				if err != nil {
					return err
				}
				state, _, err := n.State()
				return errors.Join(err, n.SetState(pubsub.State{Revision: state.Revision + 1}))
			})
		})
	}
	require.NoError(t, g.Wait())
	assert.Equal(t, "{3}", scalar(t, open(t, url), `SELECT array_agg(revision) FROM pubsubx_nodes`), "no lock row remains")
}

// Statistics that show empty tables, or only small nodes, must not lead to plans
// that read a whole table or node.
func testPlans(t *testing.T, pg *testenv.Postgres) {
	ctx, s := t.Context(), open(t, pg.NewURL(t)+"&pool_max_conns=1")
	require.NoError(t, workload.Publish(ctx, s, key, 1, 1))
	require.NoError(t, workload.Publish(ctx, s, key, 1, 1))
	_, _, err := workload.Read(ctx, s, key, 1)
	require.NoError(t, err)
	_, _, err = s.Due(ctx, 1)
	require.NoError(t, err)
	_, err = s.Keys(ctx, key, 1)
	require.NoError(t, err)
	require.NoError(t, workload.Update(ctx, s, key, func(n pubsub.Node) error {
		_, _, recordErr := n.Record("s", "k")
		_, recordsErr := n.Records("s", pubsub.RecordQuery{To: "k", Reverse: true, Limit: 1})
		return errors.Join(recordErr, recordsErr, n.DeleteRecords("s", "k", "k\x00"), n.Drop())
	}))

	for _, fill := range []string{``, `INSERT INTO pubsubx_items SELECT n, 1, 0, 'current', '', '', '' FROM generate_series(1, 5000) n;`} {
		_, err := s.pool.Exec(ctx, fill+`ANALYZE pubsubx_nodes, pubsubx_items, pubsubx_records`)
		require.NoError(t, err)
		rows, _ := s.pool.Query(ctx, `SELECT name, statement, cardinality(parameter_types) FROM pg_prepared_statements
			WHERE statement ~ 'pubsubx_(nodes|items|records)\s' AND cardinality(parameter_types) > 0`)
		statements, err := pgx.CollectRows(rows, pgx.RowToStructByPos[struct {
			Name, Text string
			Params     int
		}])
		require.NoError(t, err)
		require.Greater(t, len(statements), 15)
		for _, stmt := range statements {
			explain := fmt.Sprintf(`EXPLAIN EXECUTE %q (NULL%s)`, stmt.Name, strings.Repeat(", NULL", stmt.Params-1))
			rows, _ := s.pool.Query(ctx, explain, pgx.QueryExecModeSimpleProtocol)
			plan, err := pgx.CollectRows(rows, pgx.RowTo[string])
			require.NoError(t, err)
			assert.NotRegexp(t, `Seq Scan|Sort|Filter: \(`, strings.Join(plan, "\n"), stmt.Text)
		}
	}
}

func BenchmarkStore(b *testing.B) {
	pg := testenv.StartPostgres(b, "fsync=on")
	workload.Benchmark(b, func(b *testing.B) pubsub.Store { return open(b, pg.NewURL(b)) })
}
