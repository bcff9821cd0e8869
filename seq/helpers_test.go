package seq_test

import (
	"context"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

const (
	alice = "alice@example.org/home"
	bob   = "bob@example.org/home"
)

func jid(s string) wire.JID { return wire.MustParseJID(s) }

func note(id, text string) client.Item {
	return client.Item{ID: id, Payload: wire.New("urn:example:test", "note").Add(wire.Text(text))}
}

func setting(name, value string) wire.Field { return wire.TextField("pubsub#"+name, value) }

func publish(tb testing.TB, node *client.Node, items ...client.Item) {
	tb.Helper()
	_, err := node.PublishBatch(tb.Context(), items)
	require.NoError(tb, err)
}

// notes returns items named by the numbers from first up to end.
func notes(first, end int, text string) (items []client.Item) {
	for i := first; i < end; i++ {
		items = append(items, note(strconv.Itoa(i), text))
	}
	return items
}

func describeItem(it client.Item) string {
	return it.ID + " " + it.Publisher.String() + " " + string(it.Payload.Raw())
}

// fetchItems describes a node's items in order, as XEP-0060 alone gives them.
func fetchItems(tb testing.TB, node *client.Node) (items []string) {
	tb.Helper()
	for it, err := range node.AllItems(tb.Context()) {
		if err != nil {
			require.ErrorIs(tb, err, wire.ItemNotFound)
			return nil
		}
		items = append(items, describeItem(it))
	}
	return items
}

func mirroredItems(m *seq.Mirror[client.Item]) (items []string) {
	for _, it := range m.All() {
		items = append(items, describeItem(it))
	}
	return items
}

func fetchEntries(tb testing.TB, node *client.Node) (entries []client.Entry) {
	tb.Helper()
	for e, err := range node.AllEntries(tb.Context()) {
		if err != nil {
			require.ErrorIs(tb, err, wire.ItemNotFound)
			return nil
		}
		entries = append(entries, e)
	}
	return entries
}

func values[T any](m *seq.Mirror[T]) (all []T) {
	for _, v := range m.All() {
		all = append(all, v)
	}
	return all
}

func ids[T any](m *seq.Mirror[T]) (all []string) {
	for id := range m.All() {
		all = append(all, id)
	}
	return all
}

// follow runs a mirror until stop is called or the test ends.
func follow[T any](t *testing.T, m *seq.Mirror[T]) (stop func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
	done := make(chan error, 1)
	go func() { done <- m.Run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		require.ErrorIs(t, <-done, context.Canceled)
	})
	t.Cleanup(stop)
	synctest.Wait()
	return stop
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// meter is a connection that counts its traffic.
type meter struct {
	client.Conn
	requests, bytes atomic.Int64
	// sending, if set, is called before each request goes out.
	sending func(wire.Stanza)
}

func (m *meter) Send(ctx context.Context, st wire.Stanza) error {
	if st.IsRequest() {
		if m.requests.Add(1); m.sending != nil {
			m.sending(st)
		}
	}
	m.bytes.Add(int64(st.Size()))
	return m.Conn.Send(ctx, st)
}

func (m *meter) Receive(ctx context.Context) (wire.Stanza, error) {
	st, err := m.Conn.Receive(ctx)
	if err == nil {
		m.bytes.Add(int64(st.Size()))
	}
	return st, err
}

func metered(tb testing.TB, conn client.Conn, self string) (*client.Client, *meter) {
	m := &meter{Conn: conn}
	c := client.New(m, jid(self))
	tb.Cleanup(c.Close)
	return c, m
}

// host puts a server's rosters in front of a harness. Their stanzas reach the client
// through the service, and so over its link.
type host struct {
	*pubsubtest.Harness
	rosters *seq.Rosters
	tb      testing.TB
	syncing bool // a trial is in the middle of a sync
}

func newHost(tb testing.TB, store pubsub.Store, opts ...pubsub.Option) *host {
	h := &host{tb: tb}
	h.rosters = seq.NewRosters(func(st wire.Stanza) { require.NoError(tb, h.Service().Send(tb.Context(), st)) })
	h.Harness = pubsubtest.New(tb, store, append(opts, seq.Extension(), pubsub.WithRosters(h.rosters), pubsub.WithPEP(nil))...)
	h.rosters.Use(h.Service())
	return h
}

func (h *host) restart() {
	h.Restart()
	h.rosters.Use(h.Service())
}

type rosterConn struct {
	*pubsubtest.Link
	rosters *seq.Rosters
}

func (c rosterConn) Send(ctx context.Context, st wire.Stanza) error {
	if st.Child(seq.NSRoster, "query") != nil {
		return c.rosters.Answer(ctx, st)
	}
	return c.Link.Send(ctx, st)
}

func (h *host) connect(self string) (*client.Client, *pubsubtest.Link, *meter) {
	link := h.Link(self)
	c, m := metered(h.tb, rosterConn{link, h.rosters}, self)
	return c, link, m
}

// list puts an item in an account's roster.
func (h *host) list(account string, item seq.RosterItem) {
	h.tb.Helper()
	_, err := h.rosters.Update(h.tb.Context(), jid(account), item.JID, func(s *seq.RosterState) { s.RosterItem, s.Listed = item, true })
	require.NoError(h.tb, err)
}

func (h *host) unlist(account string, contact wire.JID) {
	h.tb.Helper()
	_, err := h.rosters.Update(h.tb.Context(), jid(account), contact, func(s *seq.RosterState) { s.Listed = false })
	require.NoError(h.tb, err)
}

func contact(i int) seq.RosterItem {
	return seq.RosterItem{JID: jid("contact" + strconv.Itoa(i) + "@example.net"), Name: "Contact " + strconv.Itoa(i), To: true, Groups: []string{"Work"}}
}
