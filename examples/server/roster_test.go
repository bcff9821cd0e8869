package main

import (
	"context"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/examples/internal/server"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/store/memory"
)

func TestSlixmppVersionsItsRoster(t *testing.T) {
	const python = "/usr/bin/python3"
	testenv.Need(t, exec.Command(python, "-c", "import slixmpp").Run() == nil, "python3-slixmpp is not installed")
	s, err := server.Start(server.Config{Password: "secret", Store: memory.New(), Options: extensions()})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close(context.WithoutCancel(t.Context()))) })

	script := exec.CommandContext(t.Context(), python, "testdata/roster_client.py", s.Addr(), "secret")
	var stderr strings.Builder
	script.Stderr = &stderr
	out, err := script.Output()
	require.NoError(t, err, "%s%s", out, &stderr)
	assert.Equal(t, `offered: True
first: heard ['roster of 30'], new version, 30 contacts
unchanged: heard [], same version, 30 contacts
two changed: heard ['push of 1', 'push of 1'], new version, 29 contacts
c1 is Final
unchanged: heard [], same version, 29 contacts
unknown version: heard ['roster of 29'], new version, 29 contacts
`, string(out), stderr.String())
}
