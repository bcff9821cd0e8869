package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// config is a parsed URL.
type config struct {
	pool         *pgxpool.Config
	queryTimeout time.Duration
	pollInterval time.Duration
}

const urlForm = "write postgres://USER:PASSWORD@HOST:PORT/DATABASE?NAME=VALUE, with any other @ / ? % percent-encoded"

var errURL = errors.New("the URL is malformed: " + urlForm)

func parseConfig(raw string) (c config, err error) {
	scheme, rest, _ := strings.Cut(raw, "://")
	if scheme = strings.ToLower(scheme); scheme != "postgres" && scheme != "postgresql" {
		return c, errURL
	}
	// Such a character would make part of a password pass for a user, a host or a
	// database, which errors name.
	if at := strings.LastIndex(rest, "@"); at >= 0 && strings.ContainsAny(rest[:at], "@/?") {
		return c, errURL
	}
	if c.pool, err = pgxpool.ParseConfig(scheme + "://" + rest); err != nil {
		if e, ok := errors.AsType[*pgconn.ParseConfigError](err); ok {
			bare := *e
			bare.ConnString = "URL"
			return c, fmt.Errorf("%s: %s", bare.Error(), urlForm)
		}
		return c, errURL
	}

	conn := c.pool.ConnConfig
	if c.queryTimeout, err = takeDuration(conn.RuntimeParams, "query_timeout", 30*time.Second); err != nil {
		return c, err
	}
	if c.pollInterval, err = takeDuration(conn.RuntimeParams, "poll_interval", 10*time.Second); err != nil {
		return c, err
	}
	if conn.DefaultQueryExecMode != pgx.QueryExecModeCacheStatement {
		return c, errors.New("remove default_query_exec_mode from the URL: the store needs prepared statements")
	}
	if conn.ConnectTimeout == 0 {
		conn.ConnectTimeout = 5 * time.Second
	}
	if !strings.Contains(rest, "pool_max_conns=") {
		c.pool.MaxConns = 8
	}
	if conn.RuntimeParams["application_name"] == "" {
		conn.RuntimeParams["application_name"] = "pubsubx"
	}
	timeout := c.queryTimeout
	c.pool.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		_, err := conn.Exec(ctx, sessionSettings)
		return err
	}
	return c, nil
}

// sessionSettings turns synchronous commit on unless it is on in some form, and has
// the server notice an instance that vanishes in the middle of a statement.
//
// It also holds the planner to plain index scans. Every statement has an index made
// for it, but plans are kept, and one made for an empty table must still suit it
// when it has grown.
const sessionSettings = `
SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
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

// takeDuration removes a parameter that is ours, which the server would refuse.
func takeDuration(params map[string]string, name string, otherwise time.Duration) (time.Duration, error) {
	text, ok := params[name]
	if !ok {
		return otherwise, nil
	}
	delete(params, name)
	d, err := time.ParseDuration(text)
	if err != nil || d < time.Millisecond || d > 24*time.Hour {
		return 0, fmt.Errorf("%s must be a duration from 1ms to 24h, such as %s", name, otherwise)
	}
	return d, nil
}

// advise adds what to change to an error from Open.
func advise(err error) error {
	var advice string
	if _, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		advice = "check the host and port in the URL, and that the server is running"
	}
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		switch e.Code {
		case "28000", "28P01": // invalid_authorization_specification, invalid_password
			advice = "check the user and password, and the server's pg_hba.conf"
		case "3D000": // invalid_catalog_name
			advice = "create the database, or name another in the URL"
		case "3F000", "42501": // invalid_schema_name, insufficient_privilege
			advice = "make the user the database's owner, or set search_path in the URL to a schema that it owns"
		case "42704": // undefined_object
			advice = "check the parameters in the URL"
		}
	}
	if advice == "" {
		return err
	}
	return fmt.Errorf("%w: %s", err, advice)
}
