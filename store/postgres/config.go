package postgres

import (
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
	searchPath   string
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
	if c.pool, err = parsePool(scheme + "://" + rest); err != nil {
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
	if err := applyLibpq(&conn.Config); err != nil {
		return c, err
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
	if c.searchPath = take(conn.RuntimeParams, "search_path"); conn.ValidateConnect == nil && len(servers(&conn.Config)) > 1 {
		conn.ValidateConnect = requirePrimary
	}
	c.pool.AfterConnect = c.setUp
	return c, nil
}

// parsePool takes hostaddr for the host if there is no other, as libpq does.
func parsePool(url string) (*pgxpool.Config, error) {
	c, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, err
	}
	addresses := c.ConnConfig.RuntimeParams["hostaddr"]
	if network, _ := pgconn.NetworkAddress(c.ConnConfig.Host, 0); addresses != "" && network == "unix" {
		return pgxpool.ParseConfig(strings.TrimSuffix(url, "&") + "&host=" + addresses)
	}
	return c, nil
}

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
	if errors.Is(err, errStandby) {
		advice = "add the primary to the hosts in the URL"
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
		case tooManyConnections:
			advice = "raise the connection limit, or lower pool_max_conns of the other instances"
		case "08P01": // protocol_violation, which is PgBouncer's code for everything
			advice = "check the pooler's settings for this user and database"
			if strings.Contains(e.Message, "startup parameter") {
				advice = "the pooler does not pass it on: remove it from the URL, and set it with ALTER ROLE"
			}
		}
	}
	if advice == "" {
		return err
	}
	return fmt.Errorf("%w: %s", err, advice)
}
