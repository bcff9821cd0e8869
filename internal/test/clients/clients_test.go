package clients

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
)

const password = testenv.ProsodyPassword

func TestPubsubdBehindProsody(t *testing.T) {
	t.Parallel()
	prosody := testenv.StartProsody(t, testenv.ProsodyConfig{})
	prosody.Pubsubd(t, "-profile", "stock")
	for _, library := range []string{"slixmpp", "aioxmpp"} {
		t.Run(library, func(t *testing.T) {
			t.Parallel()
			runScript(t, library, "pubsub", prosody.ClientAddr, password, testenv.ProsodyComponent,
				prosody.Account(t, library+"-owner"), prosody.Account(t, library+"-reader"))
		})
	}
	t.Run("mellium", func(t *testing.T) {
		t.Parallel()
		useMelliumPubSub(t, logIn(t, prosody.ClientAddr, prosody.Account(t, "mellium")))
	})
}

func TestPEPOnTheExampleServer(t *testing.T) {
	t.Parallel()
	addr := startExampleServer(t)
	for _, library := range []string{"slixmpp", "aioxmpp"} {
		t.Run(library, func(t *testing.T) {
			t.Parallel()
			runScript(t, library, "pep", addr, password, library+"@localhost", library+"-contact@localhost")
		})
	}
	t.Run("mellium", func(t *testing.T) {
		t.Parallel()
		useMelliumPEP(t, logIn(t, addr, "mellium@localhost"))
	})
}

// runScript runs one of testdata's, which fails by itself if an answer is wrong.
func runScript(t *testing.T, library, task string, args ...string) {
	t.Helper()
	const python = "/usr/bin/python3" // Debian's, which has the libraries
	found := exec.CommandContext(t.Context(), python, "-c", "import importlib.util as u; exit(not u.find_spec('"+library+"'))").Run() == nil
	testenv.Need(t, found, "python3-"+library+" is not installed")
	script := filepath.Join("testdata", library+"_"+task+".py")
	out, err := exec.CommandContext(t.Context(), python, append([]string{"-B", script}, args...)...).CombinedOutput()
	require.NoError(t, err, "%s", out)
}

// startExampleServer returns the address of the program, under the stock profile.
func startExampleServer(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "server")
	out, err := exec.CommandContext(t.Context(), "go", "build", "-buildvcs=false", "-ldflags=-w", "-o", path, "../../../examples/server").CombinedOutput()
	require.NoError(t, err, "%s", out)
	addr := fmt.Sprintf("127.0.0.1:%d", testenv.FreePort(t))
	testenv.StartProcess(t, exec.Command(path, "-listen", addr, "-password", password, "-profile", "stock")).WaitLog(t, "Listening on", 1)
	return addr
}
