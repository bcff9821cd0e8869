package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// PubsubdConnected is what pubsubd logs each time the server has accepted it.
const PubsubdConnected = "msg=connected"

// pubsubdImage is linked once and kept in memory, since no test outlives the
// others to remove a shared file.
var pubsubdImage = sync.OnceValues(func() ([]byte, error) {
	dir, err := os.MkdirTemp("", "pubsubd")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "pubsubd")
	build := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-w", "-o", path, "github.com/pubsubx/pubsubx/cmd/pubsubd")
	if out, err := build.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("%w\n%s", err, out)
	}
	return os.ReadFile(path)
})

// BuildPubsubd returns the path of the real pubsubd binary.
func BuildPubsubd(t testing.TB) string {
	t.Helper()
	image, err := pubsubdImage()
	require.NoError(t, err)
	path := filepath.Join(t.TempDir(), "pubsubd")
	// A child forked meanwhile would hold the file open, so that it could not be run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	require.NoError(t, os.WriteFile(path, image, 0o700))
	return path
}

// Pubsubd is a pubsubd process with a working folder of its own, where the
// default store lies.
type Pubsubd struct {
	*Process
	// Dir is the working folder.
	Dir string

	owner     testing.TB
	path      string
	env, args []string
}

// RunPubsubd starts pubsubd with just the given environment and arguments, and
// waits for nothing.
func RunPubsubd(t testing.TB, env []string, args ...string) *Pubsubd {
	t.Helper()
	d := &Pubsubd{Dir: t.TempDir(), owner: t, path: BuildPubsubd(t), env: append([]string{}, env...), args: args}
	d.launch()
	return d
}

// Pubsubd starts pubsubd as [ProsodyComponent] and waits until it is connected.
// The arguments are added to those that this takes, and override them.
func (p *Prosody) Pubsubd(t testing.TB, args ...string) *Pubsubd {
	t.Helper()
	d := RunPubsubd(t, []string{"PUBSUBD_SECRET=" + ProsodySecret},
		append([]string{"-server", p.ComponentAddr, "-domain", ProsodyComponent}, args...)...)
	d.WaitLog(t, PubsubdConnected, 1)
	return d
}

// Start starts pubsubd again after Terminate or Kill, with an empty log and the
// same folder, and waits until it is connected.
func (d *Pubsubd) Start(t testing.TB) {
	t.Helper()
	d.launch()
	d.WaitLog(t, PubsubdConnected, 1)
}

func (d *Pubsubd) launch() {
	cmd := exec.Command(d.path, d.args...)
	cmd.Dir, cmd.Env = d.Dir, d.env
	d.Process = StartProcess(d.owner, cmd)
}
