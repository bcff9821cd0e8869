package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// The names that a test's Prosody uses.
const (
	ProsodyHost      = "example.test"           // where accounts live
	ProsodyComponent = "pubsub." + ProsodyHost  // the default external component
	ProsodyPubSub    = "builtin." + ProsodyHost // Prosody's own service, if asked for
	ProsodySecret    = "component-secret"       // of every external component
	ProsodyPassword  = "account-password"       // of every account
)

// ProsodyConfig varies a test's Prosody. The zero value has one external
// component, [ProsodyComponent].
type ProsodyConfig struct {
	// Components are the domains of the external components, if not the default.
	Components []string
	// PubSub adds Prosody's own service at [ProsodyPubSub], and PEP.
	PubSub bool
	// Admins are bare JIDs. Only they may create nodes on [ProsodyPubSub].
	Admins []string
	// Global is configuration text for the global section.
	Global string
	// Hosts is configuration text that replaces the external components.
	Hosts string
	// Certificate, if set, makes it demand STARTTLS and hash passwords, as Debian's does.
	Certificate *Certificate
}

// Prosody is a running Prosody, without server-to-server connections.
type Prosody struct {
	*Process
	// ClientAddr and ComponentAddr are the listeners, as host:port.
	ClientAddr, ComponentAddr string

	owner testing.TB
	dir   string
}

// StartProsody starts Prosody, or skips the test if it is not installed.
func StartProsody(t testing.TB, config ProsodyConfig) *Prosody {
	t.Helper()
	_, err := exec.LookPath("prosody")
	Need(t, err == nil, "Prosody is not installed")

	clients, components := FreePort(t), FreePort(t)
	for components == clients {
		components = FreePort(t)
	}
	p := &Prosody{
		ClientAddr:    fmt.Sprintf("127.0.0.1:%d", clients),
		ComponentAddr: fmt.Sprintf("127.0.0.1:%d", components),
		owner:         t,
		dir:           t.TempDir(),
	}
	require.NoError(t, os.MkdirAll(p.accountsDir(), 0o700))
	text := fmt.Sprintf(prosodyGlobals, p.dir, clients, components) + config.Certificate.prosodyLogin(t) + config.sections()
	require.NoError(t, os.WriteFile(filepath.Join(p.dir, "prosody.cfg.lua"), []byte(text), 0o600))
	p.Start(t)
	return p
}

const prosodyGlobals = `
run_as_root = true
data_path = %[1]q
certificates = %[1]q
log = { info = "*console" }
interfaces = { "127.0.0.1" }
component_interfaces = { "127.0.0.1" }
c2s_ports = { %[2]d }
component_ports = { %[3]d }
s2s_ports = {}
network_settings = { nagle = false }
modules_disabled = { "s2s", "s2s_auth_certs", "offline" }
`

const prosodyPlain = `
modules_enabled = { "saslauth", "roster", "disco", "ping" }
authentication = "internal_plain"
c2s_require_encryption = false
allow_unencrypted_plain_auth = true
`

func (c ProsodyConfig) sections() string {
	var b strings.Builder
	b.WriteString("admins = {")
	for _, admin := range c.Admins {
		fmt.Fprintf(&b, " %q,", admin)
	}
	fmt.Fprintf(&b, " }\n%s\nVirtualHost %q\n", c.Global, ProsodyHost)
	if c.PubSub {
		fmt.Fprintf(&b, "modules_enabled = { \"pep\" }\nComponent %q \"pubsub\"\n", ProsodyPubSub)
	}
	if c.Hosts != "" {
		return b.String() + c.Hosts
	}
	if len(c.Components) == 0 {
		c.Components = []string{ProsodyComponent}
	}
	for _, domain := range c.Components {
		fmt.Fprintf(&b, "Component %q\ncomponent_secret = %q\n", domain, ProsodySecret)
	}
	return b.String()
}

// Start starts Prosody again after Terminate or Kill, with the same ports and
// data, and returns when it listens.
func (p *Prosody) Start(t testing.TB) {
	t.Helper()
	cmd := exec.Command("prosody", "-F", "--config", filepath.Join(p.dir, "prosody.cfg.lua"))
	cmd.Dir = p.dir
	p.Process = StartProcess(p.owner, cmd)
	p.WaitLog(t, "Activated service 'c2s' on [127.0.0.1]", 1)
	p.WaitLog(t, "Activated service 'component' on [127.0.0.1]", 1)
}

// Restart stops Prosody in good order and starts it again.
func (p *Prosody) Restart(t testing.TB) {
	t.Helper()
	p.Terminate(t)
	p.Start(t)
}

func (p *Prosody) accountsDir() string {
	return filepath.Join(p.dir, prosodyFileName(ProsodyHost), "accounts")
}

// prosodyFileName escapes a name as Prosody's file storage does.
func prosodyFileName(name string) string {
	var b strings.Builder
	for _, c := range []byte(name) {
		if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' {
			b.WriteByte(c)
		} else {
			fmt.Fprintf(&b, "%%%02x", c)
		}
	}
	return b.String()
}

// Account makes sure that a user exists, with [ProsodyPassword], and returns its
// bare JID.
func (p *Prosody) Account(t testing.TB, user string) string {
	t.Helper()
	path := filepath.Join(p.accountsDir(), prosodyFileName(user)+".dat")
	if _, err := os.Stat(path); err != nil {
		require.NoError(t, os.WriteFile(path, fmt.Appendf(nil, "return { password = %q };\n", ProsodyPassword), 0o600))
	}
	return user + "@" + ProsodyHost
}
