//go:build unix

package postgres

import (
	"crypto/tls"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/internal/test/workload"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/contract"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
)

func TestDeployed(t *testing.T) {
	t.Parallel()
	pg := testenv.StartPostgres(t)
	for _, c := range []struct {
		name string
		run  func(*testing.T, *testenv.Postgres)
	}{
		{"Reload", testReload},
		{"StalledCommit", testStalledCommit},
		{"ConnectionLimit", testConnectionLimit},
		{"PgBouncer", testPgBouncer},
		{"LibpqParameters", testLibpqParameters},
		{"Maintenance", testMaintenance},
		{"LogicalRestore", testLogicalRestore},
		{"Standby", testStandby},
	} {
		t.Run(c.name, func(t *testing.T) { c.run(t, pg) })
	}
}

// floor returns the floor that an update gets.
func floor(t *testing.T, s *Store) (floor uint64) {
	t.Helper()
	require.NoError(t, s.Update(t.Context(), nil, func(tx pubsub.StoreTx) error {
		e, err := sqlstore.Epoch(tx)
		floor = e.Floor
		return err
	}))
	return floor
}

// user adds a role without privileges that owns a schema, and returns its URL.
func user(t *testing.T, pg *testenv.Postgres, name, options string) string {
	pg.SQL(t, fmt.Sprintf(`CREATE USER %s PASSWORD '%s' %s; CREATE SCHEMA AUTHORIZATION %[1]s`, name, pg.Password, options))
	return strings.Replace(pg.URL(), "//postgres:", "//"+name+":", 1)
}

// storm has many goroutines write a node each and read it back.
func storm(t *testing.T, stores ...*Store) {
	t.Helper()
	var g errgroup.Group
	for i := range 12 {
		g.Go(func() (err error) {
			s, key := stores[i%len(stores)], workload.Key(strconv.Itoa(i))
			for n := 0; n < 5 && err == nil; n++ {
				if err = workload.Publish(t.Context(), s, key, 10, 1); err == nil {
					_, _, err = workload.Read(t.Context(), s, key, 10)
				}
			}
			return err
		})
	}
	require.NoError(t, g.Wait())
}

func testReload(t *testing.T, pg *testenv.Postgres) {
	s := open(t, pg.NewURL(t)+"&pool_max_conns=1")
	pg.SQL(t, `ALTER SYSTEM SET synchronous_commit = off`)
	pg.SQL(t, `ALTER SYSTEM SET work_mem = '5MB'`)
	pg.SQL(t, `SELECT pg_reload_conf()`)
	require.Eventually(t, func() bool { return scalar(t, s, `current_setting('work_mem')`) == "5MB" }, patience, 10*time.Millisecond)
	assert.Equal(t, "on", scalar(t, s, `current_setting('synchronous_commit')`))
}

func testStalledCommit(t *testing.T, pg *testenv.Postgres) {
	url := pg.NewURL(t) + "&query_timeout=500ms"
	other := open(t, url)
	require.NoError(t, publish(t.Context(), other))
	stall := func() {
		db, err := open(t, url).acquire(t.Context())
		require.NoError(t, err)
		t.Cleanup(db.Release)
		_, err = db.Exec(t.Context(), `BEGIN; SET LOCAL idle_in_transaction_session_timeout = 500; SELECT FROM pubsubx_nodes FOR UPDATE`)
		require.NoError(t, err)
		// The first statement of a batch, whose end never comes.
		wire := db.Conn().PgConn().Frontend()
		wire.SendParse(&pgproto3.Parse{Query: `UPDATE pubsubx_nodes SET revision = 99`})
		wire.SendBind(&pgproto3.Bind{})
		wire.SendExecute(&pgproto3.Execute{})
		require.NoError(t, wire.Flush())
		time.Sleep(50 * time.Millisecond)
	}
	stall()
	require.NoError(t, publish(t.Context(), other), "the waiter takes the lock away")
	assert.Equal(t, 2, revision(t, other))

	stall()
	watch(t, open(t, url+"&poll_interval=50ms"))
	require.Eventually(t, func() bool {
		return pg.SQL(t, `SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'UPDATE%99'`) == "0"
	}, patience, 100*time.Millisecond, "and so does a watcher")
}

func testConnectionLimit(t *testing.T, pg *testenv.Postgres) {
	url := user(t, pg, "limited", "CONNECTION LIMIT 3")
	first := open(t, url)
	watch(t, first)
	storm(t, first)
	second := open(t, url)
	storm(t, first, second)

	// A limit that comes later finds a pool that is too large.
	s := open(t, user(t, pg, "later", ""))
	pg.SQL(t, `ALTER ROLE later CONNECTION LIMIT 2`)
	storm(t, s)

	_, err := Open(t.Context(), user(t, pg, "barred", "CONNECTION LIMIT 0")+"&query_timeout=500ms")
	require.ErrorContains(t, err, "raise the connection limit")
}

func testPgBouncer(t *testing.T, pg *testenv.Postgres) {
	for _, c := range [][]string{{"transaction"}, {"statement"}, {"transaction", "server_round_robin = 1", "min_pool_size = 4"}} {
		_, err := Open(t.Context(), pg.PgBouncer(t, c[0], c[1:]...))
		require.ErrorIs(t, err, errPooler, c)
	}
	pg.SQL(t, `CREATE SCHEMA pooled`)
	url := pg.PgBouncer(t, "session") + "&search_path=pooled"
	s := open(t, url)
	hints := watch(t, s)
	storm(t, s, open(t, url))
	next(t, hints)
	assert.Equal(t, "12", pg.SQL(t, `SELECT count(*) FROM pooled.pubsubx_nodes`))

	_, err := Open(t.Context(), url+"&work_mem=8MB")
	require.ErrorContains(t, err, "set it with ALTER ROLE")
}

func testLibpqParameters(t *testing.T, pg *testenv.Postgres) {
	for _, url := range []string{
		pg.URL() + "&keepalives=1&keepalives_idle=30&keepalives_interval=5&keepalives_count=2&tcp_user_timeout=9000",
		pg.URL() + "&keepalives=0&gssencmode=disable&sslcompression=0&fallback_application_name=x&client_encoding=auto",
		pg.URL() + "&sslmode=prefer&ssl_min_protocol_version=TLSv1.3&ssl_max_protocol_version=TLSv1.3",
		strings.Replace(pg.URL(), "@127.0.0.1", "@localhost", 1) + "&sslmode=prefer&hostaddr=127.0.0.1",
		fmt.Sprintf("postgres://postgres:%s@/postgres?hostaddr=127.0.0.1&port=%d", pg.Password, pg.Port),
	} {
		pg.Run(t, "psql", "--command=SELECT", url)
		require.NoError(t, open(t, url).Close(), url)
	}
}

func TestLibpqParametersTakeEffect(t *testing.T) {
	c, err := parseConfig("postgres://a.example,b.example/db?hostaddr=192.0.2.1,192.0.2.2&sslmode=verify-full&ssl_min_protocol_version=TLSv1.3")
	require.NoError(t, err)
	var got []string
	for _, server := range servers(&c.pool.ConnConfig.Config) {
		got = append(got, server[0].Host, server[0].TLSConfig.ServerName)
		assert.EqualValues(t, tls.VersionTLS13, server[0].TLSConfig.MinVersion)
	}
	assert.Equal(t, []string{"192.0.2.1", "a.example", "192.0.2.2", "b.example"}, got)

	for _, parameter := range []string{
		"hostaddr=db", "hostaddr=::1,::2", "keepalives=yes", "ssl_min_protocol_version=3", "sslcrl=x", "gssencmode=require", "requiressl=1",
	} {
		_, err := parseConfig("postgres://a.example/db?" + parameter)
		name, _, _ := strings.Cut(parameter, "=")
		assert.ErrorContains(t, err, name)
	}
}

func testMaintenance(t *testing.T, pg *testenv.Postgres) {
	ctx, url := t.Context(), user(t, pg, "maintained", "")
	s, other := open(t, url), open(t, url)
	open(t, pg.NewURL(t))
	require.ErrorIs(t, s.Alone(ctx), contract.ErrInUse)
	require.NoError(t, other.Close())
	require.NoError(t, s.Alone(ctx), "a store in another schema does not count")

	before, free, err := s.Usage(ctx)
	require.NoError(t, err)
	assert.EqualValues(t, -1, free)
	require.NoError(t, workload.Publish(ctx, s, key, 1000, 500))
	after, _, err := s.Usage(ctx)
	require.NoError(t, err)
	assert.Greater(t, after, before)

	require.NoError(t, s.Probe(ctx))
	assert.Equal(t, "500", scalar(t, s, `SELECT count(*) FROM pubsubx_items`))
	pg.SQL(t, `REVOKE INSERT ON maintained.pubsubx_items FROM maintained`)
	require.ErrorContains(t, s.Probe(ctx), "permission denied")
}

func testLogicalRestore(t *testing.T, pg *testenv.Postgres) {
	url := user(t, pg, "dumped", "")
	s := open(t, url)
	require.NoError(t, publish(t.Context(), s))
	pg.SQL(t, `VACUUM (FULL, FREEZE) dumped.pubsubx_records`)
	require.Zero(t, floor(t, s), "upkeep is no restore")
	pg.Run(t, "pg_dump", "--format=custom", "--file=dump", "--schema=dumped", pg.URL())
	restore := func() { pg.Run(t, "pg_restore", "--clean", "--single-transaction", "--dbname="+pg.URL(), "dump") }

	restore()
	first := floor(t, s)
	assert.NotZero(t, first, "under a running store")
	require.NoError(t, s.Close())
	restore()
	assert.NotContains(t, []uint64{0, first}, floor(t, open(t, url)), "at its start")
}

func testStandby(t *testing.T, pg *testenv.Postgres) {
	url := user(t, pg, "replicated", "")
	require.NoError(t, publish(t.Context(), open(t, url)))
	standby := pg.Standby(t)
	primaryHost, standbyHost := fmt.Sprint("127.0.0.1:", pg.Port), fmt.Sprint("127.0.0.1:", standby.Port)
	both := strings.Replace(url, primaryHost, standbyHost+","+primaryHost, 1)
	stores := []*Store{open(t, both), open(t, both), open(t, strings.Replace(url, primaryHost, standbyHost, 1))}
	storm(t, stores[:2]...)
	require.ErrorIs(t, publish(t.Context(), stores[2]), errStandby)
	require.Equal(t, 1, revision(t, stores[2]), "a standby that is named alone can be read")
	require.Zero(t, floor(t, stores[0]))

	pg.Stop(t)
	_, err := Open(t.Context(), both)
	require.ErrorContains(t, err, "add the primary")
	standby.Promote(t)
	storm(t, stores...)
	assert.NotZero(t, floor(t, stores[0]))
	for _, s := range stores {
		assert.Equal(t, floor(t, stores[0]), floor(t, s))
	}
}

// Each way of finding a copy out must work where the others cannot.
func TestGoingBack(t *testing.T) {
	t.Parallel()
	pg := testenv.StartPostgres(t)
	plain, privileged, running := user(t, pg, "plain", ""), pg.NewURL(t), open(t, user(t, pg, "running", ""))
	fresh := func(url string) uint64 {
		s := open(t, url)
		defer s.Close()
		return floor(t, s)
	}
	assert.Zero(t, fresh(plain)+fresh(privileged)+floor(t, running))
	require.NoError(t, publish(t.Context(), running))
	pg.Kill(t)
	pg.Start(t)
	assert.Zero(t, floor(t, running)+fresh(plain)+fresh(privileged), "a crash loses nothing")

	pg.BaseBackup(t, "base")
	require.NoError(t, publish(t.Context(), running))
	pg.GoBack(t, "base", false)
	first := floor(t, running)
	assert.NotZero(t, first, "by its memory")
	assert.NotZero(t, fresh(privileged), "by the files")

	pg.GoBack(t, "base", true)
	assert.NotZero(t, fresh(plain), "by the timeline")
	assert.Greater(t, floor(t, running), first)
}
