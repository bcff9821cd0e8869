//go:build unix

package reliability

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// A script has on each line a stanza for the service, or a duration to wait.

const trafficVariable = "PUBSUBX_TRAFFIC"

// TestConformanceWithAllExtensions also records each case as a script, for [traffic].
// In virtual time revisions are the same in every run, so a script can be played again.
func TestConformanceWithAllExtensions(t *testing.T) {
	folder := os.Getenv(trafficVariable)
	target := pubsubtest.ServiceTarget(nil, allExtensions(t)...)
	open := target.Open
	target.Open = func(t *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
		var script, run string
		send, last := open(t, deliver), time.Now()
		if folder != "" {
			// With the same names in all, the stanzas of one case mean something in another.
			path := filepath.Join(folder, fmt.Sprintf("%x", digest(t.Name())))
			t.Cleanup(func() { require.NoError(t, os.WriteFile(path, []byte(strings.ReplaceAll(script, run, "x")), 0o600)) })
		}
		return func(st wire.Stanza) error {
			if run == "" {
				run, _, _ = strings.Cut(st.ID, "-")
				return send(st) // the runner's own question
			}
			if waited := time.Since(last); waited > 0 {
				script, last = script+waited.String()+"\n", time.Now()
			}
			script += strings.ReplaceAll(st.String(), "\n", "&#10;") + "\n"
			return send(st)
		}
	}
	for name, suite := range allSuites() {
		t.Run(name, func(t *testing.T) { pubsubtest.Run(t, target, suite) })
	}
}

// traffic returns the conformance cases as scripts. The runner needs a *testing.T,
// which a fuzz target lacks while it gathers its seeds, so it runs in a child process.
func traffic(f *testing.F) (scripts []string) {
	folder := f.TempDir()
	cmd := exec.Command(os.Args[0], "-test.run=^TestConformanceWithAllExtensions$")
	cmd.Env = append(os.Environ(), trafficVariable+"="+folder)
	out, err := cmd.CombinedOutput()
	require.NoError(f, err, "%s", out)
	files, err := os.ReadDir(folder)
	require.NoError(f, err)
	require.NotEmpty(f, files)
	for _, file := range files {
		script, err := os.ReadFile(filepath.Join(folder, file.Name()))
		require.NoError(f, err)
		scripts = append(scripts, string(script))
	}
	return scripts
}
