package repo

import (
	"maps"
	"os"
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

	sqlite   = "modernc.org/sqlite"
	postgres = "github.com/jackc/pgx"
	metrics  = "github.com/prometheus"
)

var (
	extensions = []string{"cap", "queue", "caching", "seq", "gap"}
	folders    = append([]string{"pubsub", "store", "cmd", "internal", "examples", "docs"}, extensions...)
)

// trees names packages: each, and all that are inside it.
type trees []string

func (ts trees) have(pkg string) bool {
	return slices.ContainsFunc(ts, func(tree string) bool { return pkg == tree || strings.HasPrefix(pkg, tree+"/") })
}

// arrow forbids some packages to link others, outside their tests.
type arrow struct {
	rule         string
	from, exempt trees
	to, allowed  trees
	direct       bool // only an import is forbidden
}

func (a arrow) binds(pkg string) bool { return a.from.have(pkg) && !a.exempt.have(pkg) }

func arrows() []arrow {
	drivers := trees{sqlite, postgres}
	heavy := slices.Concat(drivers, trees{metrics})
	hosts := trees{"store", "cmd", "examples", "internal/daemon", "internal/importer", "gosrc.io", "testing"}
	all := []arrow{
		{rule: "only tests use internal/test", from: folders, exempt: trees{"internal/test"}, to: trees{"internal/test"}},
		{
			rule: "only the SQL stores and the importer import a driver", direct: true,
			from: folders, exempt: trees{"store/sqlite", "store/postgres", "internal/importer", "internal/test"}, to: drivers,
		},
		{rule: "SQLite comes without PostgreSQL", from: trees{"store/sqlite"}, to: trees{postgres, "testing"}},
		{rule: "PostgreSQL comes without SQLite", from: trees{"store/postgres"}, to: trees{sqlite, "testing"}},
		{rule: "the library is light", from: append(trees{"pubsub", "store/memory", "store/storetest", "store/internal", "internal/bot"}, extensions...), to: heavy},
		{rule: "the core and the stores know no extension", from: trees{"pubsub", "store"}, to: extensions},
		{rule: "a store knows no metrics", from: trees{"store"}, to: trees{metrics}},
		{rule: "what the bots share knows no extension", from: trees{"internal/bot"}, to: extensions},
		{
			rule: "the library knows no store and no host",
			from: append(trees{"pubsub", "internal/bot"}, extensions...), exempt: trees{"pubsub/gosrc", "pubsub/pubsubtest"}, to: hosts,
		},
		{
			rule: "the core's rooms know only the wire",
			from: trees{"pubsub/internal/sched", "pubsub/internal/outbox", "pubsub/internal/record"}, to: folders, allowed: trees{"pubsub/wire"},
		},
		// gosrc.io/xmpp itself imports testing, so a command cannot be rid of that.
		{rule: "a command links no test kit", from: trees{"cmd"}, to: trees{"pubsub/pubsubtest", "store/storetest", "github.com/stretchr"}},
	}
	for _, name := range extensions {
		all = append(all, arrow{rule: "extensions do not know one another", from: trees{name}, to: extensions, allowed: trees{name}})
	}
	return all
}

// broken returns the rules that a package breaks by linking dep.
func broken(pkg, dep string, imported bool) (rules []string) {
	for _, a := range arrows() {
		if a.binds(pkg) && a.to.have(dep) && !a.allowed.have(dep) && (imported || !a.direct) {
			rules = append(rules, a.rule)
		}
	}
	return rules
}

// dependencies maps each of the module's packages to all that it links, and those to
// whether it imports them itself. Our own are named without the module's path.
func dependencies(t *testing.T) map[string]map[string]bool {
	cmd := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}}|{{join .Deps " "}}|{{join .Imports " "}}`, "./...")
	cmd.Dir = root
	out, err := cmd.Output()
	require.NoError(t, err)
	deps := map[string]map[string]bool{}
	for line := range strings.Lines(string(out)) {
		parts := strings.Split(line, "|")
		linked, imports := map[string]bool{}, strings.Fields(parts[2])
		for dep := range strings.FieldsSeq(parts[1]) {
			if !strings.HasPrefix(dep, "internal/") { // the standard library's would pass for ours
				linked[strings.TrimPrefix(dep, module+"/")] = slices.Contains(imports, dep)
			}
		}
		deps[strings.TrimPrefix(parts[0], module+"/")] = linked
	}
	return deps
}

func TestImportsPointOneWay(t *testing.T) {
	deps := dependencies(t)
	require.True(t, deps["store/sqlite"][sqlite], "imports are not read")
	require.Contains(t, deps["store"], sqlite, "dependencies are not read")
	for pkg, linked := range deps {
		for dep, imported := range linked {
			assert.Empty(t, broken(pkg, dep, imported), "%s links %s", pkg, dep)
		}
	}
	packages := slices.Collect(maps.Keys(deps))
	for _, a := range arrows() {
		for _, tree := range a.from {
			assert.True(t, tree == "docs" || slices.ContainsFunc(packages, trees{tree}.have), "%s: there is no package in %s", a.rule, tree)
		}
	}
}

func TestEveryArrowCanBeBroken(t *testing.T) {
	tried := map[string]bool{}
	for _, c := range [][2]string{
		{"examples/new", "internal/test/testenv"},
		{"internal/daemon", postgres + "/v5"},
		{"store/sqlite", postgres + "/v5"},
		{"store/postgres", "testing"},
		{"pubsub/new", metrics + "/client_golang"},
		{"store/new", "queue"},
		{"store/sqlite", metrics + "/client_golang"},
		{"internal/bot", "seq"},
		{"cap/internal/new", "store/memory"},
		{"pubsub/internal/sched", "pubsub/internal/record"},
		{"cmd/new", "pubsub/pubsubtest"},
		{"queue/internal/ledger", "gap"},
	} {
		rules := broken(c[0], c[1], true)
		if assert.Len(t, rules, 1, "%s imports %s", c[0], c[1]) {
			tried[rules[0]] = true
		}
	}
	for _, a := range arrows() {
		assert.True(t, tried[a.rule], a.rule)
	}
}

// strays returns the folders in dir that the layout lacks. Hidden ones are the tools'.
func strays(t *testing.T, dir string) (names []string) {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, e := range entries {
		if e.IsDir() && !strings.HasPrefix(e.Name(), ".") && !slices.Contains(folders, e.Name()) {
			names = append(names, e.Name())
		}
	}
	return names
}

func TestNoOtherTopLevelFolder(t *testing.T) {
	assert.Empty(t, strays(t, root))
	assert.Contains(t, strays(t, ".."), "repo")
}
