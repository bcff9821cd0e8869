package server

import (
	"context"
	"errors"
	"net"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// shaky is a listener whose first calls fail.
type shaky struct {
	pipes
	failures int
}

func (l *shaky) Accept() (net.Conn, error) {
	if l.failures > 0 {
		l.failures--
		return nil, errors.New("too many open files")
	}
	return l.pipes.Accept()
}

func TestAcceptsAgainAfterAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, pipes: make(pipes)}
		config := Config{Domain: wire.MustParseJID("example.org"), Password: "secret", Store: memory.New()}
		var err error
		r.Server, err = start(&shaky{r.pipes, 3}, config)
		require.NoError(t, err)
		defer r.Close(context.WithoutCancel(t.Context()))
		r.login("alice/desk")
	})
}
