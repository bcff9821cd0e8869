package integration

import (
	"database/sql"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
)

// database moves a kind of SQL store to and from text, without the store's own code.
type database struct {
	// load returns the URL of a database that holds the dump and nothing else.
	load func(t *testing.T, dump string) (url string)
	// dump returns the database that was loaded last.
	dump func(t *testing.T) string
}

var databases = map[string]func(*testing.T) database{"sqlite": sqliteDatabase, "postgres": postgresDatabase}

func sqliteDatabase(*testing.T) database {
	var path string
	return database{
		load: func(t *testing.T, dump string) string {
			path = filepath.Join(t.TempDir(), "pubsub.db")
			db, err := sql.Open("sqlite", path)
			require.NoError(t, err)
			defer db.Close()
			_, err = db.ExecContext(t.Context(), "PRAGMA synchronous=OFF; PRAGMA journal_mode=WAL;"+dump)
			require.NoError(t, err)
			return "sqlite:" + path
		},
		dump: func(t *testing.T) string {
			// The header's two numbers are no part of .dump.
			return printed(t, "sqlite3", path, ".dump",
				`SELECT 'PRAGMA application_id=' || application_id || ';' FROM pragma_application_id`,
				`SELECT 'PRAGMA user_version=' || user_version || ';' FROM pragma_user_version`)
		},
	}
}

func postgresDatabase(t *testing.T) database {
	url := testenv.StartPostgres(t).URL()
	return database{
		load: func(t *testing.T, dump string) string {
			conn, err := pgx.Connect(t.Context(), url)
			require.NoError(t, err)
			defer conn.Close(t.Context())
			_, err = conn.Exec(t.Context(), "DROP SCHEMA public CASCADE; CREATE SCHEMA public;"+dump)
			require.NoError(t, err)
			return url
		},
		dump: func(t *testing.T) string {
			// Comments, psql's commands and empty lines go. So does the row that names the server, or
			// loading the dump would count as a restore, which moves every revision.
			return regexp.MustCompile(`(?m)^(--.*|\\(un)?restrict .*|INSERT INTO public.pubsubx_records VALUES \(0, .*)?\n`).ReplaceAllString(
				printed(t, "pg_dump", "--inserts", "--no-owner", "--no-privileges", url), "")
		},
	}
}

func printed(t *testing.T, program string, args ...string) string {
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Stderr = t.Output()
	out, err := cmd.Output()
	require.NoError(t, err)
	return string(out)
}
