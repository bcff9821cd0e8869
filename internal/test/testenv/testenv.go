// Package testenv starts the real servers that tests run against. Each listens
// on loopback only, keeps its files in a temporary folder and ends with its test.
package testenv

import (
	"math/rand/v2"
	"net"
	"os"
	"strconv"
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

// FreePort returns a loopback port that was free a moment ago. It is below the range from
// which the kernel gives out ports, so that no connection takes it before the server does.
func FreePort(t testing.TB) int {
	t.Helper()
	const lowest, highest = 10_000, 32_000
	for tries := 0; ; tries++ {
		port := lowest + rand.IntN(highest-lowest)
		l, err := net.Listen("tcp", net.JoinHostPort("127.0.0.1", strconv.Itoa(port)))
		if err == nil || tries == 100 {
			require.NoError(t, err)
			require.NoError(t, l.Close())
			return port
		}
	}
}
