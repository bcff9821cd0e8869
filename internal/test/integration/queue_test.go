package integration

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/queue"
)

// queueWorkerEnv holds the server's address and the JID for a worker in its own process.
const queueWorkerEnv = "PUBSUBX_TEST_QUEUE_WORKER"

func fillQueue(ctx context.Context, t *testing.T, node *client.Node, p queue.Policy, jobs int) queue.Manager {
	t.Helper()
	m := queue.Manager{Node: node}
	require.NoError(t, m.Create(ctx, p))
	items := make([]client.Item, jobs)
	for i := range items {
		items[i] = noteItem(strconv.Itoa(i), "a job")
	}
	for batch := range slices.Chunk(items, 50) {
		_, err := node.PublishBatch(ctx, batch)
		require.NoError(t, err)
	}
	return m
}

// runWorkers runs a worker on each node until stop is called, and returns their commits.
func runWorkers(ctx context.Context, t *testing.T, work func(context.Context, *queue.Job) error, nodes ...*client.Node) (_ <-chan *queue.Job, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	commits := make(chan *queue.Job, 4096)
	for _, node := range nodes {
		w := queue.Worker{Node: node, Concurrency: 8, Handle: func(ctx context.Context, job *queue.Job) error {
			job.OnCommit(func() { commits <- job })
			if work == nil {
				return nil
			}
			return work(ctx, job)
		}}
		running.Go(func() { assert.ErrorIs(t, w.Run(ctx), context.Canceled) })
	}
	return commits, func() { cancel(); running.Wait() }
}

// awaitCommits adds n commits, none a repeat, to attempts: the one that did each job.
func awaitCommits(ctx context.Context, t *testing.T, commits <-chan *queue.Job, n int, attempts map[string]int) {
	t.Helper()
	for range n {
		select {
		case job := <-commits:
			require.Zero(t, attempts[job.ID], "job %s was committed twice", job.ID)
			attempts[job.ID] = job.Attempt
		case <-ctx.Done():
			require.FailNow(t, "jobs are left undone", "%d were committed", len(attempts))
		}
	}
}

func requireDrained(ctx context.Context, t *testing.T, m queue.Manager, workers int) {
	t.Helper()
	stats, err := m.Stats(ctx)
	require.NoError(t, err)
	require.Equal(t, queue.Stats{Workers: workers}, stats)
}

func TestQueueOutlivesAKilledWorker(t *testing.T) {
	const jobs, held = 1000, 3
	if addr, jid, ok := strings.Cut(os.Getenv(queueWorkerEnv), " "); ok {
		node := testenv.ConnectBot(t, addr, jid, testenv.ProsodyPassword, xmpp.NewRouter()).Node(serviceJID, "jobs")
		w := queue.Worker{Node: node, Concurrency: held, Handle: func(ctx context.Context, job *queue.Job) error {
			fmt.Printf("working on %s.\n", job.ID)
			<-ctx.Done()
			return ctx.Err()
		}}
		require.ErrorIs(t, w.Run(testContext(t)), context.DeadlineExceeded)
		return
	}

	ctx, s := startStack(t)
	// Longer than the test may take, so only the server's unavailable presence frees the locks.
	m := fillQueue(ctx, t, s.node(t, "owner", "jobs"), queue.Policy{LockTimeout: time.Hour}, jobs)
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.Command(self, "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), queueWorkerEnv+"="+s.prosody.ClientAddr+" "+s.prosody.Account(t, "doomed"))
	doomed := testenv.StartProcess(t, cmd)
	doomed.WaitLog(t, "working on", held)

	commits, stop := runWorkers(ctx, t, nil, s.node(t, "w1", "jobs"), s.node(t, "w2", "jobs"), s.node(t, "w3", "jobs"))
	defer stop()
	attempts := map[string]int{}
	awaitCommits(ctx, t, commits, jobs/4, attempts)
	doomed.Kill()
	awaitCommits(ctx, t, commits, jobs-jobs/4, attempts)
	for id, attempt := range attempts {
		assert.Equal(t, 1+strings.Count(doomed.Log(), "working on "+id+"."), attempt, "job %s", id)
	}
	requireDrained(ctx, t, m, 3)
}

func TestQueueLocksOutliveAKilledDaemon(t *testing.T) {
	ctx, s := startStack(t)
	m := fillQueue(ctx, t, s.node(t, "owner", "jobs"), queue.Policy{LockTimeout: time.Minute}, 1)
	started, killed := make(chan struct{}, 8), make(chan struct{})
	commits, stop := runWorkers(ctx, t, func(ctx context.Context, _ *queue.Job) error {
		started <- struct{}{}
		select {
		case <-killed:
		case <-ctx.Done():
		}
		return nil
	}, s.node(t, "worker", "jobs"))
	defer stop()
	select {
	case <-started:
	case <-ctx.Done():
	}
	s.pubsubd.Kill()
	close(killed) // the delete is sent into the outage
	s.pubsubd.Start(t)

	attempts := map[string]int{}
	awaitCommits(ctx, t, commits, 1, attempts)
	assert.Equal(t, map[string]int{"0": 1}, attempts)
	requireDrained(ctx, t, m, 1)
}
