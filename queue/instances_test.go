package queue_test

import (
	"context"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/store"
)

// cluster is a server that spreads stanzas over the live instances of a service.
type cluster struct {
	instances [2]*pubsub.Service
	live      atomic.Uint32
	turn      atomic.Uint32
	inboxes   sync.Map // JID → chan wire.Stanza
}

func (c *cluster) route(_ context.Context, stanzas []wire.Stanza) error {
	for _, st := range stanzas {
		if inbox, ok := c.inboxes.Load(st.To); ok {
			inbox.(chan wire.Stanza) <- st
		}
	}
	return nil
}

type clusterConn struct {
	*cluster
	inbox chan wire.Stanza
}

func (c clusterConn) Send(ctx context.Context, st wire.Stanza) error {
	return c.instances[c.turn.Add(1)%c.live.Load()].Handle(ctx, st)
}

func (c clusterConn) Receive(ctx context.Context) (wire.Stanza, error) {
	select {
	case st := <-c.inbox:
		return st, nil
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}

func (c *cluster) node(t *testing.T, user string) *client.Node {
	jid, conn := wire.MustParseJID(user+"@example.org/x"), clusterConn{c, make(chan wire.Stanza, 4096)}
	c.inboxes.Store(jid, conn.inbox)
	cl := client.New(conn, jid)
	t.Cleanup(cl.Close)
	return cl.Node(modelService, "jobs")
}

func TestTwoInstancesOnPostgreSQL(t *testing.T) {
	const jobs = 100
	url, c := testenv.StartPostgres(t).URL(), new(cluster)
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	for i := range c.instances {
		shared, err := store.Open(ctx, url)
		require.NoError(t, err)
		c.instances[i], err = pubsub.New(shared, c.route, queue.Extension())
		require.NoError(t, err)
		t.Cleanup(func() {
			assert.NoError(t, c.instances[i].Close(context.WithoutCancel(ctx)))
			assert.NoError(t, shared.Close())
		})
	}
	c.live.Store(2)
	m := queue.Manager{Node: c.node(t, "owner")}
	require.NoError(t, m.Create(ctx, queue.Policy{LockTimeout: time.Hour}))

	// Whichever instance gets a stanza, each job has one holder.
	ids, want := numbered("job", jobs), []string(nil)
	for _, id := range ids {
		want = append(want, id+"#1")
	}
	assert.ElementsMatch(t, want, c.work(ctx, t, "early", jobs, func() {
		for _, id := range ids {
			_, err := m.Node.Publish(ctx, task(id))
			require.NoError(t, err)
		}
	}))

	// The second instance grants a lock to a worker that stalls, and ends.
	require.NoError(t, m.Node.Configure(ctx, wire.IntField(queue.FieldLockTimeout, 2)))
	_, err := m.Node.Publish(ctx, task("stalled"))
	require.NoError(t, err)
	stalled := wire.MustParseJID("stalled@example.org/x")
	for _, verb := range []string{"subscribe", "unsubscribe"} {
		request := wire.New(wire.NSPubSub, "pubsub").Add(wire.New(wire.NSPubSub, verb, "node", "jobs", "jid", stalled.String()))
		if verb == "subscribe" {
			request.Add(formIn("options", wire.IntField(queue.FieldRequests, 1)))
		}
		require.NoError(t, c.instances[1].Handle(ctx, iq(stalled, verb, request)))
	}
	require.NoError(t, c.instances[1].Close(ctx))
	c.live.Store(1)
	require.NoError(t, m.Node.Configure(ctx, wire.IntField(queue.FieldLockTimeout, 3600)))
	assert.Equal(t, []string{"stalled#2"}, c.work(ctx, t, "late", 1, func() {}))
}

// work runs three workers beside publish, and returns their first n commits.
func (c *cluster) work(ctx context.Context, t *testing.T, name string, n int, publish func()) (done []string) {
	ctx, stop := context.WithCancel(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	commits := make(chan string, 2*n)
	for _, user := range numbered(name, 3) {
		w := queue.Worker{Node: c.node(t, user), Concurrency: 4, Handle: func(_ context.Context, job *queue.Job) error {
			job.OnCommit(func() { commits <- job.ID + "#" + strconv.Itoa(job.Attempt) })
			return nil
		}}
		workers.Go(func() { assert.ErrorIs(t, w.Run(ctx), context.Canceled) })
	}
	publish()
	for len(done) < n && ctx.Err() == nil {
		select {
		case commit := <-commits:
			done = append(done, commit)
		case <-ctx.Done():
		}
	}
	return done
}
