package postgres

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestURL(t *testing.T) {
	c, err := parseConfig("postgresql://u:p%40%2F%3F@127.0.0.1/db?query_timeout=2m&pool_max_conns=20&connect_timeout=9")
	require.NoError(t, err)
	assert.Equal(t, "p@/?", c.pool.ConnConfig.Password)
	assert.Equal(t, 2*time.Minute, c.queryTimeout)
	assert.Equal(t, 9*time.Second, c.pool.ConnConfig.ConnectTimeout)
	assert.EqualValues(t, 20, c.pool.MaxConns)
	assert.NotContains(t, c.pool.ConnConfig.RuntimeParams, "query_timeout")

	for _, url := range []string{
		"postgres://u@127.0.0.1:5433,127.0.0.2/db?target_session_attrs=read-write",
		"postgres://%2Frun%2Fpostgresql/db",
		"postgres:///db?host=/run/postgresql",
		"Postgres://u:a#b@[::1]/db",
	} {
		_, err := parseConfig(url)
		assert.NoError(t, err, url)
	}
}

func TestBadURLKeepsThePasswordSecret(t *testing.T) {
	for url, advice := range map[string]string{
		"postgres://u:secret%zz@127.0.0.1/db":                           "percent-encoded",
		"postgres://u:secret/x@127.0.0.1/db":                            "percent-encoded",
		"postgres://u:12/secret@127.0.0.1/db":                           "percent-encoded",
		"postgres://u:12?secret@127.0.0.1/db":                           "percent-encoded",
		"postgres://127.0.0.1?password=secret@x":                        "percent-encoded",
		"postgres://u:x@secret/y@127.0.0.1/db":                          "percent-encoded",
		"postgres://u:secret@127.0.0.1:port/db":                         "HOST:PORT",
		"postgres://127.0.0.1/db?password=secret%zz":                    "percent-encoded",
		"postgres://u:secret/db":                                        "HOST:PORT",
		"postgres:u:secret@127.0.0.1":                                   "postgres://",
		"host=127.0.0.1 password=secret":                                "postgres://",
		"postgres://u:secret@127.0.0.1/db?sslmode=maybe":                "sslmode",
		"postgres://u@127.0.0.1/db?password=secret&sslmode=maybe":       "sslmode",
		"postgres://u@127.0.0.1/db?password=secret&pool_max_conns=0":    "pool_max_conns",
		"postgres://u:secret@127.0.0.1/db?query_timeout=5":              "query_timeout must be a duration",
		"postgres://u:secret@127.0.0.1/db?poll_interval=0s":             "poll_interval must be a duration",
		"postgres://u:secret@127.0.0.1/db?default_query_exec_mode=exec": "remove default_query_exec_mode",
	} {
		_, err := parseConfig(url)
		require.ErrorContains(t, err, advice, url)
		assert.NotContains(t, err.Error(), "secret", url)
	}
}
