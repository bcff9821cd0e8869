//go:build unix

package postgres

import (
	"context"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/internal/test/workload"
	"github.com/pubsubx/pubsubx/pubsub"
)

// link is the network between a store and the test's server.
type link struct {
	url   string
	down  atomic.Bool  // what is sent vanishes, and the connection stays silent for good
	trips atomic.Int64 // how often a client spoke after the server had
}

func newLink(t *testing.T, pg *testenv.Postgres, url string) *link {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	target := fmt.Sprint("127.0.0.1:", pg.Port)
	l := &link{url: strings.Replace(url, target, listener.Addr().String(), 1)}
	var wg sync.WaitGroup
	t.Cleanup(func() {
		listener.Close()
		wg.Wait()
	})
	wg.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", target)
			if err != nil {
				t.Error(err)
				return
			}
			var answered atomic.Bool
			hangUp := func() { client.Close(); server.Close() }
			context.AfterFunc(t.Context(), hangUp)
			wg.Go(func() {
				defer hangUp()
				l.carry(client, server, func() { answered.Store(true) })
			})
			wg.Go(func() {
				defer hangUp()
				l.carry(server, client, func() {
					if answered.Swap(false) {
						l.trips.Add(1)
					}
				})
			})
		}
	})
	return l
}

func (l *link) carry(dst io.Writer, src io.Reader, note func()) {
	for buf := make([]byte, 1<<16); ; {
		n, err := src.Read(buf)
		if l.down.Load() {
			dst = io.Discard
		}
		note()
		if _, writeErr := dst.Write(buf[:n]); err != nil || writeErr != nil {
			return
		}
	}
}

func testRoundTrips(t *testing.T, pg *testenv.Postgres) {
	l := newLink(t, pg, pg.NewURL(t))
	s := open(t, l.url)
	var trips int64
	for range 2 { // the first time prepares statements
		before := l.trips.Load()
		require.NoError(t, workload.Update(t.Context(), s, key, func(n pubsub.Node) error {
			for i := range 50 {
				require.NoError(t, n.PutRecord("s", pubsub.Record{Key: strconv.Itoa(i)}))
			}
			return nil
		}))
		trips = l.trips.Load() - before
	}
	assert.LessOrEqual(t, trips, int64(3), "one to begin, one to commit, and perhaps the pool's ping")
}

func testUnreachable(t *testing.T, pg *testenv.Postgres) {
	l := newLink(t, pg, pg.NewURL(t)+"&query_timeout=500ms&poll_interval=50ms")
	s := open(t, l.url)
	require.NoError(t, publish(t.Context(), s))
	hints := watch(t, s)

	// Nothing but the store's own limits ends these calls.
	require.ErrorIs(t, workload.Update(t.Context(), s, key, func(n pubsub.Node) error {
		l.down.Store(true)
		return n.Drop()
	}), context.DeadlineExceeded)
	require.Error(t, publish(t.Context(), s))
	_, err := Open(t.Context(), l.url)
	require.Error(t, err)

	for len(hints) > 0 {
		<-hints
	}
	l.down.Store(false)
	assert.Zero(t, next(t, hints), "Watch reconnects")
	require.Eventually(t, func() bool { return publish(t.Context(), s) == nil }, patience, 10*time.Millisecond)
	assert.Equal(t, 2, revision(t, s))
}

func testHungInstance(t *testing.T, pg *testenv.Postgres) {
	url := pg.NewURL(t)
	hung, other := open(t, url+"&query_timeout=500ms"), open(t, url)
	require.Error(t, workload.Update(t.Context(), hung, key, func(n pubsub.Node) error {
		require.NoError(t, publish(t.Context(), other), "the lock is taken away")
		return n.SetState(pubsub.State{Revision: 99})
	}))
	assert.Equal(t, 1, revision(t, hung))
}

func testReadOnly(t *testing.T, pg *testenv.Postgres) {
	pg.SQL(t, `CREATE DATABASE frozen`)
	url := strings.Replace(pg.URL(), "/postgres?", "/frozen?", 1)
	require.NoError(t, publish(t.Context(), open(t, url)))

	pg.SQL(t, `ALTER DATABASE frozen SET default_transaction_read_only = on`)
	s := open(t, url)
	require.ErrorContains(t, publish(t.Context(), s), "read-only")
	assert.Equal(t, 1, revision(t, s))

	pg.SQL(t, `ALTER DATABASE frozen RESET default_transaction_read_only`)
	require.NoError(t, publish(t.Context(), s))
}

func testRestart(t *testing.T, pg *testenv.Postgres) {
	url := pg.NewURL(t) + "&poll_interval=1h"
	s, other := open(t, url), open(t, url)
	hints := watch(t, s)
	require.NoError(t, publish(t.Context(), s))

	pg.Stop(t)
	err := publish(t.Context(), s)
	require.Error(t, err)
	assert.NotContains(t, err.Error(), pg.Password)

	pg.Start(t)
	assert.Zero(t, next(t, hints), "Watch says that hints were lost")
	require.NoError(t, publish(t.Context(), other), "dead connections cost no request")
	hint := next(t, hints)
	for hint != key {
		require.Zero(t, hint)
		hint = next(t, hints)
	}
	assert.Equal(t, 2, revision(t, s))
}

func testKill(t *testing.T, pg *testenv.Postgres) {
	s := open(t, pg.NewURL(t))
	var acknowledged atomic.Int64
	var writer sync.WaitGroup
	writer.Go(func() {
		for publish(t.Context(), s) == nil {
			acknowledged.Add(1)
		}
	})
	require.Eventually(t, func() bool { return acknowledged.Load() > 20 }, patience, time.Millisecond)
	pg.Kill(t)
	writer.Wait()

	pg.Start(t)
	assert.Contains(t, []int64{0, 1}, int64(revision(t, s))-acknowledged.Load())
	require.NoError(t, publish(t.Context(), s))
}
