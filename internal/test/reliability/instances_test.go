//go:build unix

package reliability

import (
	"context"
	"fmt"
	"io/fs"
	"regexp"
	"sync"
	"testing"
	"testing/fstest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/linear"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
)

// eachSuite runs the suites side by side, since on a real clock they mostly wait.
func eachSuite(t *testing.T, run func(t *testing.T, name string, suite fs.FS)) {
	var running sync.WaitGroup
	for name, suite := range allSuites() {
		running.Go(func() { t.Run(name, func(t *testing.T) { run(t, name, suite) }) })
	}
	running.Wait()
}

// withoutWaits has the runner skip the cases that wait, by making their waits too long
// for a real clock. On a busy machine their locks would time out at other steps.
func withoutWaits(t *testing.T, suite fs.FS) fs.FS {
	files, wait := fstest.MapFS{}, regexp.MustCompile(`(?m)^wait .*`)
	require.NoError(t, fs.WalkDir(suite, ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		text, err := fs.ReadFile(suite, name)
		files[name] = &fstest.MapFile{Data: wait.ReplaceAll(text, []byte("wait 1h"))}
		return err
	}))
	return files
}

// Two instances take a case's stanzas in turn, so neither may trust its memory. A gap
// link's numbers are one instance's, so that suite has just one.
func TestConformanceOnPostgreSQL(t *testing.T) {
	t.Parallel()
	pg := testenv.StartPostgres(t)
	eachSuite(t, func(t *testing.T, name string, suite fs.FS) {
		url := pg.NewURL(t) + "&pool_max_conns=3"
		stores := []pubsub.Store{openStore(t, url)}
		if name != "gap" {
			stores = append(stores, openStore(t, url))
		}
		open := func(t *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
			var instances []*pubsub.Service
			for _, db := range stores {
				instances = append(instances, startService(t, db, deliver))
			}
			turn := 0
			return func(st wire.Stanza) error {
				if err := instances[turn].Flush(t.Context()); err != nil {
					return err
				}
				turn = (turn + 1) % len(instances)
				return instances[turn].Handle(t.Context(), st)
			}
		}
		pubsubtest.Run(t, pubsubtest.Target{Open: open, Timeout: patience / 4}, withoutWaits(t, suite))
	})
}

// Each instance has a switchboard of its own here, so a test says which gets a stanza.
func TestTwoInstances(t *testing.T) {
	t.Parallel()
	pg := testenv.StartPostgres(t)
	type pair struct {
		a, b  *switchboard
		first *testenv.Pubsubd
	}
	run := func(name string, test func(context.Context, *testing.T, pair)) {
		t.Run(name, func(t *testing.T) {
			url, p := pg.NewURL(t), pair{a: startSwitchboard(t), b: startSwitchboard(t)}
			// A heartbeat would hide a lost hint, since it makes a link look at the store.
			p.first = startPubsubd(t, p.a, url, "-gap-heartbeat", "1h")
			startPubsubd(t, p.b, url, "-gap-heartbeat", "1h")
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			test(ctx, t, p)
		})
	}

	run("compare-and-publish is linearizable", func(ctx context.Context, t *testing.T, p pair) {
		a, b := p.a.login(t, "owner").Node(serviceJID, "n"), p.b.login(t, "owner").Node(serviceJID, "n")
		require.NoError(t, linear.Check(ctx, []*client.Node{a, b, a, b, a, b}, 40))
	})

	run("a dead instance's lock times out", func(ctx context.Context, t *testing.T, p pair) {
		jobs := p.a.login(t, "owner").Node(serviceJID, "jobs")
		require.NoError(t, queue.Manager{Node: jobs}.Create(ctx, queue.Policy{LockTimeout: 2 * time.Second}))
		next := func(board *switchboard, user string) func() queue.Notice {
			node := board.login(t, user).Node(serviceJID, "jobs")
			events := node.Events()
			_, err := node.SubscribeAs(ctx, node.Client().Self(), wire.IntField(queue.FieldRequests, 1))
			require.NoError(t, err)
			return func() queue.Notice {
				event, err := events.Next(ctx)
				require.NoError(t, err)
				notices, err := queue.DecodeNotices(event.Stanza)
				require.NoError(t, err)
				require.Len(t, notices, 1)
				return notices[0]
			}
		}
		first := next(p.a, "first")
		before := time.Now()
		_, err := jobs.Publish(ctx, noteItem("job"))
		require.NoError(t, err)
		assert.Equal(t, 1, first().Attempt)
		p.first.Kill()

		assert.Equal(t, 2, next(p.b, "second")().Attempt)
		assert.GreaterOrEqual(t, time.Since(before), 2*time.Second, "the lock was honoured until its end")
		late := p.b.login(t, "first").Node(serviceJID, "jobs")
		require.ErrorIs(t, late.Retract(ctx, "job"), wire.UnexpectedRequest)
	})

	run("seq numbers agree", func(ctx context.Context, t *testing.T, p pair) {
		nodes := []*client.Node{p.a.login(t, "owner").Node(serviceJID, "n"), p.b.login(t, "owner").Node(serviceJID, "n")}
		mirrors := []*seq.Mirror[client.Item]{seq.NewMirror(nodes[0]), seq.NewMirror(nodes[1])}
		for i := range 12 {
			before := mirrors[0].Num()
			_, err := nodes[i%2].Publish(ctx, client.Item{ID: fmt.Sprint(i % 5), Payload: note(fmt.Sprint(i))})
			require.NoError(t, err)
			if i%3 == 2 {
				require.NoError(t, nodes[1-i%2].Retract(ctx, fmt.Sprint((i-1)%5)))
			}
			for _, m := range mirrors {
				require.NoError(t, m.Sync(ctx))
				assert.Equal(t, contents(t, nodes[0]), mirrored(m))
			}
			assert.Greater(t, mirrors[0].Num(), before)
			assert.Equal(t, mirrors[0].Num(), mirrors[1].Num())
		}
	})

	run("a link sees publishes made through the other", func(ctx context.Context, t *testing.T, p pair) {
		topic := p.b.login(t, "owner").Node(serviceJID, "feed")
		_, err := gap.Send(ctx, topic, update("first"))
		require.NoError(t, err)
		next := follow(t, p.a.login(t, "subscriber"), "feed", nil)
		assert.Equal(t, gap.Started, next().Kind)
		for i := range 20 { // were they found by polling, these would outlast ctx
			numbers, err := gap.Send(ctx, topic, update(fmt.Sprint(i)))
			require.NoError(t, err)
			e := next()
			assert.Equal(t, gap.Published, e.Kind)
			assert.Equal(t, numbers[0], e.SourceSeq)
		}
	})
}

type ejabberd struct{ *testenv.Ejabberd }

func (e ejabberd) componentAddr() string { return e.ComponentAddr }

func (e ejabberd) login(t testing.TB, user string) *client.Client {
	return testenv.ConnectBot(t, e.ClientAddr, user+"@"+userDomain+"/test", testenv.EjabberdPassword, xmpp.NewRouter()).Client
}

func TestTwoInstancesBehindEjabberd(t *testing.T) {
	t.Parallel()
	pg := testenv.StartPostgres(t)
	e := ejabberd{testenv.StartEjabberd(t, testenv.EjabberdConfig{Users: append([]string{"racer"}, loadUsers...)})}
	var instances []*testenv.Pubsubd
	for range 2 {
		instances = append(instances, startPubsubd(t, e, pg.URL(), "-metrics", "127.0.0.1:0"))
	}

	register := e.login(t, "racer").Node(serviceJID, "register")
	require.NoError(t, linear.Check(t.Context(), []*client.Node{register, register, register, register}, 30))

	l := startLoad(t, e)
	l.progress(t, 30)
	for _, d := range instances {
		assert.Contains(t, metrics(t, d), `pubsubd_requests_total{op="publish",outcome="ok"}`, "each instance has had its share")
	}
	for _, d := range instances {
		d.Kill()
		l.giveUp(t)
		l.progress(t, 10) // on the other alone
		d.Start(t)
		l.giveUp(t)
		l.progress(t, 10)
	}
	l.verify(t)
}
