package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// The names that a test's ejabberd uses. They equal Prosody's, so that one
// scenario can run against both.
const (
	EjabberdHost      = ProsodyHost      // where accounts live
	EjabberdComponent = ProsodyComponent // the default external component
	EjabberdPubSub    = ProsodyPubSub    // ejabberd's own service, if asked for
	EjabberdSecret    = ProsodySecret    // of every external component
	EjabberdPassword  = ProsodyPassword  // of every account
)

// EjabberdConfig varies a test's ejabberd. The zero value has one external
// component, [EjabberdComponent], and no accounts.
type EjabberdConfig struct {
	// Components are the domains of the external components, if not the default.
	// Several connections may serve one domain.
	Components []string
	// Users are the local parts of the accounts to make.
	Users []string
	// PubSub adds ejabberd's own service at [EjabberdPubSub], where anyone may
	// create nodes.
	PubSub bool
	// Global is YAML for the top level of the configuration.
	Global string
	// Listener is YAML for the client listener, with a comma before each option.
	Listener string
}

// Ejabberd is a running ejabberd, without server-to-server connections.
type Ejabberd struct {
	*Process
	// ClientAddr and ComponentAddr are the listeners, as host:port.
	ClientAddr, ComponentAddr string
}

// StartEjabberd starts ejabberd, or skips the test if it is not installed. It
// runs as an Erlang node without a name, which starts no epmd and opens no
// distribution port.
func StartEjabberd(t testing.TB, config EjabberdConfig) *Ejabberd {
	t.Helper()
	libs := ejabberdLibs()
	Need(t, libs != "", "ejabberd is not installed")

	clients, components := FreePort(t), FreePort(t)
	for components == clients {
		components = FreePort(t)
	}
	dir := t.TempDir()
	path := filepath.Join(dir, "ejabberd.yml")
	require.NoError(t, os.WriteFile(path, []byte(config.yaml(clients, components)), 0o600))

	const ready = "accounts are ready"
	var script strings.Builder
	for _, user := range config.Users {
		fmt.Fprintf(&script, "ok = ejabberd_auth:try_register(<<%q/utf8>>, <<%q>>, <<%q>>), ", user, EjabberdHost, EjabberdPassword)
	}
	fmt.Fprintf(&script, "io:format(%q)", ready+"~n")
	cmd := exec.Command("erl", "+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none", "-noinput",
		"-mnesia", "dir", fmt.Sprintf("%q", filepath.Join(dir, "db")), "-s", "ejabberd", "-eval", script.String())
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "HOME="+dir, "ERL_LIBS="+libs, "ERL_CRASH_DUMP_SECONDS=0",
		"EJABBERD_CONFIG_PATH="+path, "EJABBERD_LOG_PATH="+filepath.Join(dir, "ejabberd.log"))
	e := &Ejabberd{
		Process:       StartProcess(t, cmd),
		ClientAddr:    fmt.Sprintf("127.0.0.1:%d", clients),
		ComponentAddr: fmt.Sprintf("127.0.0.1:%d", components),
	}
	e.WaitLog(t, "Start accepting TCP connections at 127.0.0.1", 2)
	e.WaitLog(t, ready, 1)
	return e
}

// ejabberdLibs returns the folder of ejabberd's Erlang applications, which its
// control script names, or "".
func ejabberdLibs() string {
	path, err := exec.LookPath("ejabberdctl")
	if err != nil {
		path = "/usr/sbin/ejabberdctl" // Debian leaves sbin out of a user's PATH.
	}
	script, _ := os.ReadFile(path)
	if m := regexp.MustCompile(`(?m)^ERL_LIBS=['"]?([^'"\n]+)`).FindSubmatch(script); m != nil {
		return string(m[1])
	}
	return ""
}

const ejabberdBase = `
hosts: [%q]
loglevel: info
acme: {auto: false}
s2s_access: none
listen:
  - {ip: 127.0.0.1, port: %d, module: ejabberd_c2s%s}
  - ip: 127.0.0.1
    port: %d
    module: ejabberd_service
    global_routes: false
    hosts:
`

func (c EjabberdConfig) yaml(clients, components int) string {
	var b strings.Builder
	fmt.Fprintf(&b, ejabberdBase, EjabberdHost, clients, c.Listener, components)
	if len(c.Components) == 0 {
		c.Components = []string{EjabberdComponent}
	}
	for _, domain := range c.Components {
		fmt.Fprintf(&b, "      %q: {password: %q}\n", domain, EjabberdSecret)
	}
	b.WriteString("modules:\n  mod_caps: {}\n  mod_disco: {}\n  mod_ping: {}\n  mod_roster: {}\n")
	if c.PubSub {
		fmt.Fprintf(&b, "  mod_adhoc: {}\n  mod_pubsub: {hosts: [%q], access_createnode: all, plugins: [flat]}\n", EjabberdPubSub)
	}
	return b.String() + c.Global
}
