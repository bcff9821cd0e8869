//go:build unix

package testenv

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Postgres is a PostgreSQL cluster of a test's own. Starting one takes a second or
// so: share it among subtests, and give each a schema with [Postgres.NewURL].
type Postgres struct {
	// Port is where the server listens on 127.0.0.1, across restarts.
	Port int
	// Password is that of the superuser, "postgres".
	Password string

	bin, dir string
	owner    *syscall.Credential // nil unless the test runs as root
	server   *os.Process         // nil while it is down
	exited   chan struct{}
}

// StartPostgres creates and starts a cluster, or skips the test if PostgreSQL is
// not installed. The server never syncs: it survives being killed, but not the
// loss of the machine. Settings such as "fsync=on" are added to its configuration.
func StartPostgres(t testing.TB, settings ...string) *Postgres {
	t.Helper()
	p := &Postgres{Port: FreePort(t), Password: rand.Text(), bin: postgresBin()}
	Need(t, p.bin != "", "PostgreSQL is not installed (Debian: apt-get install postgresql)")

	var err error
	p.dir, err = os.MkdirTemp("", "pubsubx-postgres-") //nolint:usetesting // another user cannot enter t.TempDir
	require.NoError(t, err)
	t.Cleanup(func() {
		p.end(t, syscall.SIGQUIT)
		if log, _ := os.ReadFile(p.path("log")); t.Failed() {
			t.Logf("output of postgres:\n%s", log[max(0, len(log)-4000):])
		}
		require.NoError(t, os.RemoveAll(p.dir))
	})
	require.NoError(t, os.WriteFile(p.path("password"), []byte(p.Password), 0o600))
	if os.Geteuid() == 0 {
		u, err := user.Lookup("postgres")
		Need(t, err == nil, "PostgreSQL does not run as root, and there is no user postgres")
		uid, _ := strconv.Atoi(u.Uid)
		gid, _ := strconv.Atoi(u.Gid)
		p.owner = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
		require.NoError(t, os.Chown(p.dir, uid, gid))
		require.NoError(t, os.Chown(p.path("password"), uid, gid))
	}
	out, err := p.command("initdb", "--pgdata=data", "--username=postgres", "--pwfile=password",
		"--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--no-sync").CombinedOutput()
	require.NoError(t, err, "%s", out)

	settings = append([]string{
		"listen_addresses='127.0.0.1'", fmt.Sprint("port=", p.Port), "unix_socket_directories=''", "fsync=off",
	}, settings...)
	require.NoError(t, os.WriteFile(p.path("data/postgresql.auto.conf"), []byte(strings.Join(settings, "\n")+"\n"), 0o600))
	p.Start(t)
	return p
}

// postgresBin returns the folder of the server's programs, which Debian keeps off the path.
func postgresBin() string {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if len(found) > 0 {
		return filepath.Dir(found[len(found)-1])
	}
	if path, err := exec.LookPath("initdb"); err == nil {
		return filepath.Dir(path)
	}
	return ""
}

func (p *Postgres) path(name string) string { return filepath.Join(p.dir, name) }

func (p *Postgres) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(p.bin, name), args...)
	cmd.Dir, cmd.SysProcAttr = p.dir, &syscall.SysProcAttr{Credential: p.owner}
	cmd.Env = []string{"LC_ALL=C", "PATH=" + os.Getenv("PATH")} // no PG* variable may redirect it
	return cmd
}

// URL returns the URL of the cluster's database. More parameters can follow an "&".
func (p *Postgres) URL() string {
	return fmt.Sprintf("postgres://postgres:%s@127.0.0.1:%d/postgres?sslmode=disable", p.Password, p.Port)
}

// NewURL returns a URL like [Postgres.URL] that leads to a new, empty schema.
func (p *Postgres) NewURL(t testing.TB) string {
	t.Helper()
	schema := "s" + strings.ToLower(rand.Text())
	p.SQL(t, "CREATE SCHEMA "+schema)
	return p.URL() + "&search_path=" + schema
}

// SQL runs statements as the superuser, and returns their rows as psql prints them.
func (p *Postgres) SQL(t testing.TB, statements string) string {
	t.Helper()
	out, err := p.command("psql", "--no-psqlrc", "--quiet", "--tuples-only", "--no-align",
		"--command="+statements, p.URL()).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return strings.TrimSpace(string(out))
}

// Run runs one of PostgreSQL's programs, such as pg_dump, in the cluster's folder.
func (p *Postgres) Run(t testing.TB, program string, args ...string) {
	t.Helper()
	out, err := p.command(program, args...).CombinedOutput()
	require.NoError(t, err, "%s", out)
}

// Start starts the server after [Postgres.Stop] or [Postgres.Kill], and waits until
// it takes connections.
func (p *Postgres) Start(t testing.TB) {
	t.Helper()
	for start := time.Now(); !p.ready(); time.Sleep(10 * time.Millisecond) {
		require.Less(t, time.Since(start), time.Minute, "PostgreSQL does not start")
		if p.server == nil {
			p.launch(t)
		}
		select {
		case <-p.exited: // it gives up while processes of a killed server remain
			p.server = nil
			time.Sleep(50 * time.Millisecond)
		default:
		}
	}
}

func (p *Postgres) launch(t testing.TB) {
	t.Helper()
	log, err := os.OpenFile(p.path("log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	require.NoError(t, err)
	defer log.Close()
	cmd, exited := p.command("postgres", "-D", "data"), make(chan struct{})
	cmd.Stdout, cmd.Stderr = log, log
	require.NoError(t, cmd.Start())
	p.server, p.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // the log says why
		close(exited)
	}()
}

// ready reads the server's status from its lock file, as pg_ctl does.
func (p *Postgres) ready() bool {
	data, _ := os.ReadFile(p.path("data/postmaster.pid"))
	lines := strings.Split(string(data), "\n")
	return p.server != nil && len(lines) > 7 && lines[0] == strconv.Itoa(p.server.Pid) && strings.HasPrefix(lines[7], "ready")
}

// Stop shuts the server down cleanly, ending its sessions.
func (p *Postgres) Stop(t testing.TB) {
	t.Helper()
	p.end(t, syscall.SIGINT)
}

// Kill sends SIGKILL to the server and, on Linux, to its sessions. Elsewhere they
// end when they notice.
func (p *Postgres) Kill(t testing.TB) {
	t.Helper()
	if p.server == nil {
		return
	}
	// Once stopped it neither starts nor reaps a child, so the ids stay its children's.
	_ = p.server.Signal(syscall.SIGSTOP)
	children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", p.server.Pid))
	for child := range strings.FieldsSeq(string(children)) {
		if pid, err := strconv.Atoi(child); err == nil {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
	}
	p.end(t, syscall.SIGKILL)
}

// Restart stops the server, if it runs, and starts it.
func (p *Postgres) Restart(t testing.TB) {
	t.Helper()
	p.Stop(t)
	p.Start(t)
}

func (p *Postgres) end(t testing.TB, sig syscall.Signal) {
	t.Helper()
	if p.server == nil {
		return
	}
	_ = p.server.Signal(sig) // it may have ended already
	select {
	case <-p.exited:
		p.server = nil
	case <-time.After(time.Minute):
		t.Fatalf("PostgreSQL does not end on %s", sig)
	}
}
