//go:build unix

package sqlite

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const childEnv = "PUBSUBX_TEST_CHILD"

// child returns a command that runs this test again, with childEnv set to value.
func child(t *testing.T, value string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=1m")
	cmd.Env = append(os.Environ(), childEnv+"="+value)
	return cmd
}

// isolated runs fn in a process of its own, whose limits and user it may change.
func isolated(t *testing.T, fn func()) {
	if os.Getenv(childEnv) != "" {
		fn()
		return
	}
	out, err := child(t, "1").CombinedOutput()
	require.NoError(t, err, "%s", out)
}

func TestSecondProcessIsKilled(t *testing.T) {
	if path := os.Getenv(childEnv); path != "" {
		for s := open(t, path); ; {
			require.NoError(t, publish(t.Context(), s))
			fmt.Println("ok")
			time.Sleep(time.Millisecond) // SQLite's lock is not fair: leave the parent a gap
		}
	}
	path, acknowledged := tempPath(t), 0
	for kills := 1; kills <= 3; kills++ {
		cmd := child(t, path)
		out, err := cmd.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		lines := bufio.NewScanner(out)
		s := open(t, path)
		for i := 0; lines.Scan(); i++ {
			require.Equal(t, "ok", lines.Text())
			acknowledged++
			if i < 3 {
				require.NoError(t, publish(t.Context(), s))
				acknowledged++
			} else if i == 3 {
				require.NoError(t, s.Close()) // so that the next Open has to recover the log
				require.NoError(t, cmd.Process.Kill())
			}
		}
		require.ErrorContains(t, cmd.Wait(), "killed")

		s = open(t, path)
		got := revision(t, s)
		assert.Contains(t, []int{acknowledged, acknowledged + 1}, got)
		acknowledged = got
		require.NoError(t, s.Close())
	}
}

func TestRecoversFromFullDisk(t *testing.T) {
	isolated(t, func() {
		s := open(t, tempPath(t))
		var limit syscall.Rlimit
		require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit))
		require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 100 << 10, Max: limit.Max}))
		stored := 0
		for failures := 0; failures < 3; {
			require.Less(t, stored, 1000, "the limit has no effect")
			if publish(t.Context(), s) == nil {
				stored++
			} else {
				failures++
			}
			require.Equal(t, stored, revision(t, s), "reads go on, and see no failed write")
		}

		require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit))
		require.NoError(t, publish(t.Context(), s))
		assert.Equal(t, stored+1, revision(t, s))
	})
}

func TestRecoversFromReadOnly(t *testing.T) {
	isolated(t, func() {
		if os.Geteuid() == 0 { // who may write to anything
			const nobody = 65534
			require.NoError(t, syscall.Seteuid(nobody))
			t.Setenv("TMPDIR", "/tmp")
			t.Cleanup(func() { assert.NoError(t, syscall.Seteuid(0)) })
		}
		path := tempPath(t)
		chmod := func(mode os.FileMode) {
			names, err := filepath.Glob(path + "*")
			require.NoError(t, err)
			for _, name := range names {
				require.NoError(t, os.Chmod(name, mode))
			}
		}
		s := open(t, path)
		require.NoError(t, publish(t.Context(), s))
		require.NoError(t, s.Close())

		chmod(0o400)
		s = open(t, path)
		for range 2 {
			require.ErrorContains(t, publish(t.Context(), s), "readonly")
			require.Equal(t, 1, revision(t, s))
		}

		chmod(0o600)
		require.NoError(t, publish(t.Context(), s))
		assert.Equal(t, 2, revision(t, s))
	})
}
