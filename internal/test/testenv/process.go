package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// patience is how long a process may take to do what a test waits for.
const patience = 60 * time.Second

// Process is a child process whose output is kept. It is killed when its test
// ends, and its output is logged if the test has failed.
type Process struct {
	cmd    *exec.Cmd
	exited chan struct{}
	output processOutput
}

// processOutput is a log that can be waited on.
type processOutput struct {
	mu    sync.Mutex
	text  strings.Builder
	grown chan struct{}
}

func (o *processOutput) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	close(o.grown)
	o.grown = make(chan struct{})
	return o.text.Write(p)
}

func (o *processOutput) read() (string, <-chan struct{}) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String(), o.grown
}

// StartProcess starts cmd, taking over its standard output and error.
func StartProcess(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{cmd: cmd, exited: make(chan struct{})}
	p.output.grown = make(chan struct{})
	cmd.Stdout, cmd.Stderr = &p.output, &p.output
	require.NoError(t, cmd.Start())
	go func() {
		_ = cmd.Wait() // Wait reports the exit code
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.Kill()
		if log := p.Log(); t.Failed() {
			t.Logf("output of %s:\n%s", filepath.Base(cmd.Path), log[max(0, len(log)-4000):])
		}
	})
	return p
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log returns the output so far.
func (p *Process) Log() string {
	text, _ := p.output.read()
	return text
}

// WaitLog waits until the output holds text n times.
func (p *Process) WaitLog(t testing.TB, text string, n int) {
	t.Helper()
	timeout := time.After(patience)
	for {
		log, grown := p.output.read()
		if strings.Count(log, text) >= n {
			return
		}
		select {
		case <-grown:
		case <-p.exited:
			require.GreaterOrEqual(t, strings.Count(p.Log(), text), n, "the process ended before it wrote %q", text)
		case <-timeout:
			t.Fatalf("the process did not write %q %d times within %s", text, n, patience)
		}
	}
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(sig os.Signal) { _ = p.cmd.Process.Signal(sig) }

// Kill sends SIGKILL and waits for the end.
func (p *Process) Kill() {
	p.Signal(os.Kill)
	<-p.exited
}

// Terminate sends SIGTERM and returns the exit code.
func (p *Process) Terminate(t testing.TB) int {
	t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait(t)
}

// Wait waits for the end and returns the exit code, which is -1 after a fatal signal.
func (p *Process) Wait(t testing.TB) int {
	t.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		t.Fatalf("the process did not end within %s", patience)
	}
	return p.cmd.ProcessState.ExitCode()
}
