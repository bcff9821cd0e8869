//go:build unix

package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// BaseBackup copies the running cluster's files, and keeps them under a name.
func (p *Postgres) BaseBackup(t testing.TB, name string) {
	t.Helper()
	require.NoError(t, os.RemoveAll(p.path(name)))
	p.Run(t, "pg_basebackup", "--pgdata="+name, "--checkpoint=fast", "--no-sync", "--no-manifest", "--dbname="+p.URL())
}

// GoBack kills the server, and starts one on its port from a [Postgres.BaseBackup]. With
// promote that starts as a standby and is promoted; without, it is simply started.
func (p *Postgres) GoBack(t testing.TB, name string, promote bool) {
	t.Helper()
	p.Kill(t)
	require.NoError(t, os.RemoveAll(p.path("data")))
	out, err := exec.Command("cp", "-a", p.path(name), p.path("data")).CombinedOutput()
	require.NoError(t, err, "%s", out)
	if promote {
		require.NoError(t, os.WriteFile(p.path("data/standby.signal"), nil, 0o644))
	}
	p.Start(t)
	if promote {
		p.Promote(t)
	}
}

// Standby starts a standby that streams from p, on a port of its own.
func (p *Postgres) Standby(t testing.TB) *Postgres {
	t.Helper()
	s := &Postgres{Port: FreePort(t), Password: p.Password, bin: p.bin, owner: p.owner}
	s.dir = p.path(fmt.Sprint("standby", s.Port))
	p.Run(t, "pg_basebackup", "--pgdata="+s.path("data"), "--checkpoint=fast", "--no-sync", "--no-manifest",
		"--write-recovery-conf", "--dbname="+p.URL())
	conf, err := os.OpenFile(s.path("data/postgresql.auto.conf"), os.O_WRONLY|os.O_APPEND, 0)
	require.NoError(t, err)
	defer conf.Close()
	_, err = fmt.Fprintln(conf, "port =", s.Port)
	require.NoError(t, err)
	t.Cleanup(func() { s.end(t, syscall.SIGQUIT) })
	s.Start(t)
	return s
}

// Promote makes a standby a primary.
func (p *Postgres) Promote(t testing.TB) {
	t.Helper()
	require.Equal(t, "t", p.SQL(t, "SELECT pg_promote()"))
}

// PgBouncer starts a pooler for the cluster's database in a pool mode, and returns its URL.
func (p *Postgres) PgBouncer(t testing.TB, mode string, settings ...string) string {
	t.Helper()
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		program, err = exec.LookPath("/usr/sbin/pgbouncer")
	}
	Need(t, err == nil, "PgBouncer is not installed (Debian: apt-get install pgbouncer)")
	port := FreePort(t)
	ini, users := p.path(fmt.Sprint(port, ".ini")), p.path(fmt.Sprint(port, ".users"))
	require.NoError(t, os.WriteFile(users, fmt.Appendf(nil, "\"postgres\" %q\n", p.Password), 0o644))
	require.NoError(t, os.WriteFile(ini, fmt.Appendf(nil, `[databases]
postgres = host=127.0.0.1 port=%d
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = scram-sha-256
auth_file = %s
pool_mode = %s
%s
`, p.Port, port, users, mode, strings.Join(settings, "\n")), 0o644))
	cmd := exec.Command(program, ini)
	cmd.Dir, cmd.SysProcAttr, cmd.WaitDelay = p.dir, &syscall.SysProcAttr{Credential: p.owner}, time.Second
	StartProcess(t, cmd).WaitLog(t, "process up", 1)
	return strings.Replace(p.URL(), fmt.Sprint(":", p.Port, "/"), fmt.Sprint(":", port, "/"), 1)
}
