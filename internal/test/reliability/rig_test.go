//go:build unix

package reliability

import (
	"context"
	"flag"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/daemon"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store"
)

const (
	userDomain = testenv.EjabberdHost
	// patience is how long a test waits for what must happen, and tick how often it looks.
	patience, tick = time.Minute, 5 * time.Millisecond
)

var (
	serviceJID = wire.MustParseJID(testenv.EjabberdComponent)
	quiet      = slog.New(slog.DiscardHandler)
)

// TestMain runs more tests at once than a small machine would, since they mostly wait.
// The command line is read later, and so overrides this.
func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "4") // the testing package defines it
	m.Run()
}

// allExtensions returns what pubsubd has on by default.
func allExtensions(t testing.TB) []pubsub.Option {
	options, err := daemon.ExtensionFlags(flag.NewFlagSet("", flag.PanicOnError))()
	require.NoError(t, err)
	require.Len(t, options, 5)
	return options
}

func allSuites() map[string]fs.FS {
	return map[string]fs.FS{
		"core": pubsubtest.Core(), "choices": os.DirFS("../../../pubsub/pubsubtest/testdata/choices"),
		"cap": cap.Conformance(), "queue": queue.Conformance(), "caching": caching.Conformance(),
		"seq": seq.Conformance(), "gap": gap.Conformance(),
	}
}

// server is an XMPP server: a switchboard or ejabberd.
type server interface {
	componentAddr() string
	login(t testing.TB, user string) *client.Client
}

var pubsubdEnv = []string{"PUBSUBD_SECRET=" + testenv.EjabberdSecret}

// pubsubdArgs makes heartbeats quick, so that subscribers soon notice a link that has died.
func pubsubdArgs(s server, storeURL string) []string {
	return []string{"-server", s.componentAddr(), "-domain", serviceJID.String(), "-store", storeURL, "-gap-heartbeat", "200ms"}
}

// startPubsubd starts the real binary.
func startPubsubd(t testing.TB, s server, storeURL string, args ...string) *testenv.Pubsubd {
	d := testenv.RunPubsubd(t, pubsubdEnv, append(pubsubdArgs(s, storeURL), args...)...)
	d.WaitLog(t, testenv.PubsubdConnected, 1)
	return d
}

// metrics reads those of a pubsubd that was started with -metrics.
func metrics(t testing.TB, d *testenv.Pubsubd) string {
	response, err := http.Get("http://" + regexp.MustCompile(`address=(\S+)`).FindStringSubmatch(d.Log())[1] + "/metrics")
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return string(body)
}

// startService starts a service in this process, with all extensions.
func startService(t testing.TB, db pubsub.Store, deliver func(wire.Stanza), options ...pubsub.Option) *pubsub.Service {
	send := func(_ context.Context, stanzas []wire.Stanza) error {
		for _, st := range stanzas {
			deliver(st)
		}
		return nil
	}
	log := pubsub.WithLogger(slog.New(slog.NewTextHandler(t.Output(), nil)))
	service, err := pubsub.New(db, send, slices.Concat(allExtensions(t), []pubsub.Option{log}, options)...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, service.Close(context.WithoutCancel(t.Context()))) })
	return service
}

// alarmLog fails the test on any warning or error, such as that of a panic in a hook.
func alarmLog(t testing.TB) *slog.Logger {
	return slog.New(slog.NewTextHandler(alarms{t}, &slog.HandlerOptions{Level: slog.LevelWarn}))
}

type alarms struct{ testing.TB }

func (a alarms) Write(line []byte) (int, error) {
	a.Errorf("the service logged: %s", line)
	return len(line), nil
}

// follow runs a subscriber, from a checkpoint unless that is nil. What it returns waits
// for the next event that is about the topic.
func follow(t testing.TB, c *client.Client, topic string, from *gap.Checkpoint) (next func() gap.Event) {
	s := &gap.Subscriber{
		Client: c, Service: serviceJID, Topics: []string{topic}, Retry: 100 * time.Millisecond,
		Checkpoints: map[string]*gap.Checkpoint{topic: from},
	}
	events := newMailbox[gap.Event]()
	runBot(t, func(ctx context.Context) error {
		for e, err := range s.Events(ctx) {
			if err != nil {
				return err
			}
			if e.Topic == topic {
				events.put(e)
			}
		}
		return nil
	})
	return func() gap.Event {
		t.Helper()
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		e, err := events.take(ctx)
		require.NoError(t, err, "waiting for an event of %s", topic)
		return e
	}
}

// runCommand runs one of pubsubd's commands to its end.
func runCommand(t testing.TB, args ...string) {
	require.Zero(t, testenv.RunPubsubd(t, nil, args...).Wait(t))
}

func sqlitePath(t testing.TB) string { return filepath.Join(t.TempDir(), "pubsub.db") }

func openStore(t testing.TB, url string) store.Store {
	db, err := store.Open(t.Context(), url)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

// background runs fn until the test ends or stop is called.
func background(t testing.TB, fn func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { fn(ctx) })
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

func note(text string) *wire.Element {
	return wire.New("urn:example:test", "note").Add(wire.Text(text))
}

func noteItem(id string) client.Item { return client.Item{ID: id, Payload: note(id)} }

func update(text string) gap.Publish {
	return gap.Publish{Type: gap.TypeUpdate, Fields: gap.Fields(note(text))}
}

// contents returns the text of each of a node's items, by id.
func contents(t testing.TB, node *client.Node) map[string]string {
	all := map[string]string{}
	for item, err := range node.AllItems(t.Context()) {
		require.NoError(t, err)
		all[item.ID] = item.Payload.Text()
	}
	return all
}

func mirrored(m *seq.Mirror[client.Item]) map[string]string {
	all := map[string]string{}
	for id, item := range m.All() {
		all[id] = item.Payload.Text()
	}
	return all
}

// awaitMirror waits until a running mirror equals its node, which is at rest.
func awaitMirror(t testing.TB, m *seq.Mirror[client.Item], node *client.Node) {
	t.Helper()
	want := contents(t, node)
	require.Eventually(t, func() bool { return maps.Equal(want, mirrored(m)) }, patience, 10*tick, "the mirror differs from its node")
}

// storedNode is all that a store holds of a node.
type storedNode struct {
	State   pubsub.State
	Items   []pubsub.Item
	Records map[string][]pubsub.Record
}

// dump reads a whole store.
func dump(t testing.TB, db pubsub.Store) map[pubsub.NodeKey]storedNode {
	const all = math.MaxInt32
	keys, err := db.Keys(t.Context(), pubsub.NodeKey{}, all)
	require.NoError(t, err)
	nodes := map[pubsub.NodeKey]storedNode{}
	require.NoError(t, db.View(t.Context(), func(tx pubsub.StoreTx) error {
		for _, key := range keys {
			node, err := tx.Node(key)
			require.NoError(t, err)
			n := storedNode{Records: map[string][]pubsub.Record{}}
			n.State, _, err = node.State()
			require.NoError(t, err)
			n.Items, err = node.Items(pubsub.ItemQuery{Limit: all})
			require.NoError(t, err)
			spaces, err := node.Spaces()
			require.NoError(t, err)
			for _, space := range spaces {
				n.Records[space], err = node.Records(space, pubsub.RecordQuery{Limit: all})
				require.NoError(t, err)
			}
			nodes[key] = n
		}
		return nil
	}))
	return nodes
}
