//go:build unix

package postgres

import (
	"context"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/internal/test/workload"
	"github.com/pubsubx/pubsubx/pubsub"
)

// watch returns the hints that follow the first, which says that Watch listens. Only
// closing the store ends the Watch.
func watch(t *testing.T, s *Store) <-chan pubsub.NodeKey {
	hints := make(chan pubsub.NodeKey, 10_000)
	go s.Watch(context.WithoutCancel(t.Context()), func(k pubsub.NodeKey) { hints <- k })
	require.Zero(t, next(t, hints))
	return hints
}

func next(t *testing.T, hints <-chan pubsub.NodeKey) (k pubsub.NodeKey) {
	t.Helper()
	select {
	case k = <-hints:
	case <-time.After(patience):
		t.Fatal("no hint came")
	}
	return k
}

func testHints(t *testing.T, pg *testenv.Postgres) {
	url := pg.NewURL(t) + "&poll_interval=1h"
	s, other := open(t, url), open(t, url)
	hints := watch(t, s)

	// None of these is news to s.
	require.NoError(t, publish(t.Context(), s))
	require.NoError(t, publish(t.Context(), open(t, pg.NewURL(t))))
	require.NoError(t, workload.Update(t.Context(), other, key, func(pubsub.Node) error { return nil }))

	var want, got []pubsub.NodeKey // several payloads' worth
	for i := range 100 {
		want = append(want, workload.Key(strings.Repeat("long ", 40)+strconv.Itoa(100+i)))
	}
	require.NoError(t, other.Update(t.Context(), want, func(tx pubsub.StoreTx) error {
		for _, k := range want {
			n, err := tx.Node(k)
			require.NoError(t, err)
			require.NoError(t, n.SetState(pubsub.State{}))
		}
		return nil
	}))
	for range want {
		got = append(got, next(t, hints))
	}
	assert.Equal(t, want, got)

	for _, payload := range []string{"", "a b", "a ! !"} {
		pg.SQL(t, `NOTIFY `+s.channel+`, '`+payload+`'`)
		assert.Zero(t, next(t, hints), "the unreadable hint %q", payload)
	}
}

func testPolling(t *testing.T, pg *testenv.Postgres) {
	url := pg.NewURL(t) + "&poll_interval=20ms"
	s, other := open(t, url), open(t, url)
	other.channel = "unheard"
	hints := watch(t, s)
	for range 3 {
		require.NoError(t, publish(t.Context(), other))
		assert.Zero(t, next(t, hints))
	}
}
