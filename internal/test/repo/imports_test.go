package repo

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	module = "github.com/pubsubx/pubsubx"
	root   = "../../.."
)

var extensions = []string{"cap", "queue", "caching", "seq", "gap"}

// dependencies maps each of the module's packages to all that it links. Our own are
// named without the module's path.
func dependencies(t *testing.T) map[string][]string {
	cmd := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, "./...")
	cmd.Dir = root
	out, err := cmd.Output()
	require.NoError(t, err)
	deps := map[string][]string{}
	for line := range strings.Lines(strings.ReplaceAll(string(out), module+"/", "")) {
		fields := strings.Fields(line)
		deps[fields[0]] = fields[1:]
	}
	return deps
}

// under says whether a package is one of the trees or inside it.
func under(pkg string, trees ...string) bool {
	return slices.ContainsFunc(trees, func(tree string) bool { return pkg == tree || strings.HasPrefix(pkg, tree+"/") })
}

func TestImportsPointOneWay(t *testing.T) {
	deps := dependencies(t)
	drivers := []string{"modernc.org/sqlite", "github.com/jackc/pgx"}
	const metrics = "github.com/prometheus"
	forbid := func(pkg string, trees ...string) {
		require.NotNil(t, deps[pkg], "there is no package %s", pkg)
		for _, dep := range deps[pkg] {
			assert.False(t, under(dep, trees...), "%s links %s", pkg, dep)
		}
	}
	library := slices.Concat(drivers, []string{metrics, "gosrc.io", "store", "examples", "testing"})
	for _, name := range extensions {
		siblings := slices.DeleteFunc(slices.Clone(extensions), func(other string) bool { return other == name })
		forbid(name, slices.Concat(library, siblings)...)
	}
	for _, pkg := range []string{"pubsub", "pubsub/wire", "pubsub/client", "pubsub/mellium"} {
		forbid(pkg, slices.Concat(library, extensions)...)
	}
	for _, pkg := range []string{"pubsub/gosrc", "pubsub/pubsubtest", "store/memory", "store/storetest"} {
		forbid(pkg, slices.Concat(drivers, extensions, []string{metrics})...)
	}
	forbid("store/sqlite", drivers[1], metrics, "testing")
	forbid("store/postgres", drivers[0], metrics, "testing")
	// gosrc.io/xmpp itself imports testing, so the daemon cannot be rid of that.
	forbid("cmd/pubsubd", "pubsub/pubsubtest", "store/storetest", "internal/test/testenv", "github.com/stretchr")
}
