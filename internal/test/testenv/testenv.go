// Package testenv starts the real servers that tests run against. Each listens
// on loopback only, keeps its files in a temporary folder and ends with its test.
package testenv

import (
	"net"
	"os"
	"testing"

	"github.com/stretchr/testify/require"
)

// Need skips the test with the given reason unless ok. With CI=true it fails
// instead, so that a missing server cannot pass for a green run.
func Need(t testing.TB, ok bool, reason string) {
	t.Helper()
	switch {
	case ok:
	case os.Getenv("CI") == "true":
		t.Fatalf("%s (required because CI=true)", reason)
	default:
		t.Skip(reason)
	}
}

// FreePort returns a TCP port on 127.0.0.1 that was free a moment ago.
func FreePort(t testing.TB) int {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer l.Close()
	return l.Addr().(*net.TCPAddr).Port
}
