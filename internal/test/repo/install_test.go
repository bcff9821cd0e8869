package repo

import (
	"fmt"
	"go/version"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// run returns what a command prints. Env is added to the test's environment.
func run(t *testing.T, dir string, env []string, name string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(cmd.Environ(), env...)
	out, err := cmd.Output()
	require.NoError(t, err, "%s\n%s", cmd, &stderr)
	return strings.TrimSpace(string(out))
}

// The go command and go vet refuse a version that is too old for a dependency or for
// our code. This refuses one that is newer than need be.
func TestGoModNamesTheOldestGo(t *testing.T) {
	const ownNeed = "go1.26.0" // errors.AsType
	oldest := ownNeed
	for v := range strings.FieldsSeq(run(t, root, nil, "go", "list", "-deps", "-f",
		"{{with .Module}}{{if not .Main}}go{{.GoVersion}}{{end}}{{end}}", "./...")) {
		if version.Compare(v, oldest) > 0 {
			oldest = v
		}
	}
	assert.Equal(t, oldest, run(t, root, nil, "go", "list", "-m", "-f", "go{{.GoVersion}}"))
}

// TestInstall releases the working tree under a made-up version, and installs that as
// a user would. It has a module cache and a configuration of its own, and takes the
// dependencies from the real module cache, which it only reads.
func TestInstall(t *testing.T) {
	if os.Getenv("PUBSUBX_INSTALL") == "" {
		t.Skip("slow: set PUBSUBX_INSTALL=1")
	}
	const release = "v0.999.0"
	tmp := t.TempDir()
	origin, proxy, cache := filepath.Join(tmp, "origin"), filepath.Join(tmp, "proxy"), filepath.Join(tmp, "mod")
	gitConfig := filepath.Join(tmp, "gitconfig")
	require.NoError(t, os.WriteFile(gitConfig, fmt.Appendf(nil,
		"[user]\nname = test\nemail = test@example.org\n[url %q]\ninsteadOf = https://%s\n", "file://"+origin, module), 0o600))
	goEnv := func(name string) string { return run(t, root, nil, "go", "env", name) }
	env := []string{
		"GIT_CONFIG_GLOBAL=" + gitConfig, "GIT_CONFIG_NOSYSTEM=1", "GIT_ALLOW_PROTOCOL=file",
		"GOENV=off", "GOWORK=off", "GOTOOLCHAIN=local", "GOSUMDB=off", "GOPRIVATE=", "GOVCS=", "CGO_ENABLED=0",
		"GOMODCACHE=" + cache, "GOPROXY=file://" + proxy + ",file://" + filepath.Join(goEnv("GOMODCACHE"), "cache", "download"),
		// With -trimpath, the build cache serves a package wherever its source lies.
		"GOCACHE=" + goEnv("GOCACHE"), "GOFLAGS=-modcacherw -trimpath",
	}

	run(t, tmp, env, "git", "init", "--bare", origin)
	for _, args := range [][]string{{"add", "--all"}, {"commit", "--message=Release"}, {"tag", release}} {
		run(t, root, env, "git", append([]string{"--git-dir=" + origin, "--work-tree=."}, args...)...)
	}

	var public []string
	for pkg := range dependencies(t) {
		if !(trees{"cmd", "examples"}).have(pkg) && !slices.Contains(strings.Split(pkg, "/"), "internal") {
			public = append(public, module+"/"+pkg)
		}
	}
	require.Contains(t, public, module+"/pubsub")

	install := func(t *testing.T, direct string) {
		dir := t.TempDir()
		env := append(slices.Clone(env), "GONOPROXY="+direct, "GOBIN="+dir)
		for _, pkg := range public {
			user := t.TempDir()
			program := fmt.Appendf(nil, "package user\n\nimport _ %q\n", pkg)
			require.NoError(t, os.WriteFile(filepath.Join(user, "user.go"), program, 0o600))
			run(t, user, env, "go", "mod", "init", "example.org/user")
			run(t, user, env, "go", "get", pkg+"@"+release)
			run(t, user, env, "go", "build")
		}
		// This also refuses a go.mod that has a replace directive.
		run(t, dir, env, "go", "install", module+"/cmd/pubsubd@latest")
		assert.Contains(t, run(t, dir, nil, filepath.Join(dir, "pubsubd"), "-version"), "pubsubd "+release+" ")
	}

	require.True(t, t.Run("git", func(t *testing.T) { install(t, module) }))

	// The zip that the go command made of the tag is what a proxy would serve. It
	// moves to ours, and every other copy of the module goes.
	require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(proxy, module)), 0o700))
	require.NoError(t, os.Rename(filepath.Join(cache, "cache", "download", module), filepath.Join(proxy, module)))
	for _, dir := range []string{origin, filepath.Join(cache, "cache", "vcs"), filepath.Join(cache, module+"@"+release)} {
		require.DirExists(t, dir)
		require.NoError(t, os.RemoveAll(dir))
	}
	t.Run("zip", func(t *testing.T) { install(t, "none") })

	assert.NoDirExists(t, filepath.Join(goEnv("GOMODCACHE"), module+"@"+release))
}
