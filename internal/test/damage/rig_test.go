package damage

import (
	"database/sql"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store"
	"github.com/pubsubx/pubsubx/store/memory"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

func extensions() []pubsub.Option {
	return []pubsub.Option{cap.Extension(), queue.Extension(), seq.Extension(), caching.Extension(), gap.Extension()}
}

// rig is a service on a SQLite file. Its harness fails the test over any stanza that is not well formed.
type rig struct {
	*pubsubtest.Harness
	t             *testing.T
	path          string
	store         *sqlite.Store
	owner, reader *client.Client

	counted atomic.Int64
	mu      sync.Mutex
	log     strings.Builder
}

func run(t *testing.T, test func(t *testing.T, r *rig), opts ...pubsub.Option) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, path: filepath.Join(t.TempDir(), "pubsub.db")}
		var err error
		r.store, err = sqlite.Open(t.Context(), r.path)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, r.store.Close()) })
		opts = append(opts, pubsub.WithLogger(slog.New(slog.NewTextHandler(r, nil))),
			pubsub.WithObserver(pubsub.Observer{Damage: func(pubsub.Damage) { r.counted.Add(1) }}))
		r.Harness = pubsubtest.New(t, r.store, append(opts, extensions()...)...)
		r.owner, r.reader = r.Client("owner@example.org/a"), r.Client("reader@example.org/a")
		test(t, r)
	})
}

func (r *rig) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(p)
}

func (r *rig) logged() string {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.String()
}

func note(id string) client.Item {
	return client.Item{ID: id, Payload: wire.New("urn:test", "note").Add(wire.Text("text of " + id))}
}

// fill creates a node with some items.
func (r *rig) fill(name string, ids string, config ...wire.Field) *client.Node {
	node := r.owner.Node(r.Address, name)
	require.NoError(r.t, node.Create(r.t.Context(), config...))
	r.publish(node, ids)
	return node
}

func (r *rig) publish(node *client.Node, ids string) {
	for id := range strings.FieldsSeq(ids) {
		_, err := node.Publish(r.t.Context(), note(id))
		require.NoError(r.t, err)
	}
}

func (r *rig) ids(node *client.Node) string {
	var ids []string
	for it, err := range node.AllItems(r.t.Context()) {
		require.NoError(r.t, err)
		ids = append(ids, it.ID)
	}
	return strings.Join(ids, " ")
}

// spoil runs a statement on the file, in which :n is the id of the node n, and restarts the service.
func (r *rig) spoil(statement string) {
	r.t.Helper()
	synctest.Wait()
	require.Empty(r.t, findings(r.t, r.store), "before the damage")
	r.Stop()
	db, err := sql.Open("sqlite", r.path)
	require.NoError(r.t, err)
	result, err := db.Exec(strings.ReplaceAll(statement, ":n", "(SELECT id FROM pubsubx_nodes WHERE name = 'n')"))
	require.NoError(r.t, err)
	rows, _ := result.RowsAffected()
	require.Positive(r.t, rows, statement)
	require.NoError(r.t, db.Close())
	r.Restart()
}

func findings(t *testing.T, s pubsub.Store) string {
	var all strings.Builder
	require.NoError(t, store.Verify(t.Context(), s, func(d pubsub.Damage) { all.WriteString(d.String() + "\n") }, extensions()...))
	return all.String()
}

// salvage returns a service on what can be saved of the store, which must be sound.
func (r *rig) salvage() *rig {
	synctest.Wait()
	saved := memory.New()
	require.NoError(r.t, store.Salvage(r.t.Context(), saved, r.store, func(pubsub.Damage) {}, extensions()...))
	require.Empty(r.t, findings(r.t, saved), "after the salvage")
	h := pubsubtest.New(r.t, saved, extensions()...)
	return &rig{Harness: h, t: r.t, owner: h.Client("owner@example.org/a")}
}

func requireDamaged(t *testing.T, err error) {
	t.Helper()
	var refusal *wire.Error
	require.ErrorAs(t, err, &refusal)
	require.Equal(t, wire.Cancel, refusal.Type)
	require.Contains(t, refusal.Text, "damaged")
}
