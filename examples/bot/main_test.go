package main

import (
	"context"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/examples/internal/server"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/store/memory"
)

func TestRunTwice(t *testing.T) {
	extensions := []pubsub.Option{cap.Extension(), queue.Extension()}
	s, err := server.Start(server.Config{Password: "secret", Store: memory.New(), Options: extensions})
	require.NoError(t, err)
	defer s.Close(context.WithoutCancel(t.Context()))

	var out strings.Builder
	for range 2 {
		require.NoError(t, run(t.Context(), s.Addr(), &out))
	}
	assert.Equal(t, "run 1\nresizing harbour.jpg\nrun 2\nresizing harbour.jpg\n", out.String())
}
