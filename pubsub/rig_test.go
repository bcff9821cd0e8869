package pubsub_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	service = "pubsub.example.org"
	alice   = "alice@example.org/a"
	bob     = "bob@example.org/b"
	carol   = "carol@example.org/c"
)

// rig drives a service with stanzas written as text, and keeps all that it sends,
// in order.
type rig struct {
	*pubsub.Service
	tb testing.TB
	to string

	mu   sync.Mutex
	sent []wire.Stanza
}

func newRig(tb testing.TB, store pubsub.Store, opts ...pubsub.Option) *rig {
	tb.Helper()
	r := &rig{tb: tb, to: service}
	log := pubsub.WithLogger(slog.New(slog.NewTextHandler(tb.Output(), nil)))
	var err error
	r.Service, err = pubsub.New(store, r.collect, append([]pubsub.Option{log}, opts...)...)
	require.NoError(tb, err)
	tb.Cleanup(r.close)
	return r
}

func (r *rig) close() { require.NoError(r.tb, r.Close(context.WithoutCancel(r.tb.Context()))) }

func (r *rig) collect(_ context.Context, stanzas []wire.Stanza) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, st := range stanzas {
		if size := len(st.String()); size > r.Limits().ResultSize {
			r.tb.Errorf("sent a stanza of %d bytes", size)
		}
	}
	r.sent = append(r.sent, stanzas...)
	return nil
}

// post hands over a stanza and does not wait.
func (r *rig) post(format string, args ...any) {
	r.tb.Helper()
	st, err := wire.ParseStanza(fmt.Sprintf(format, args...))
	require.NoError(r.tb, err)
	require.NoError(r.tb, r.Handle(r.tb.Context(), st))
}

func (r *rig) postIQ(from, typ, id, payload string) {
	r.tb.Helper()
	r.post(`<iq from='%s' to='%s' type='%s' id='%s'>%s</iq>`, from, r.to, typ, id, payload)
}

// take waits for the service, and returns what it has sent since the last call.
func (r *rig) take() []wire.Stanza {
	r.tb.Helper()
	require.NoError(r.tb, r.Flush(r.tb.Context()))
	r.mu.Lock()
	defer r.mu.Unlock()
	sent := r.sent
	r.sent = nil
	return sent
}

// ask returns the reply to a request, and leaves all else for take.
func (r *rig) ask(from, typ, payload string) wire.Stanza {
	r.tb.Helper()
	r.postIQ(from, typ, "asked", payload)
	require.NoError(r.tb, r.Flush(r.tb.Context()))
	r.mu.Lock()
	defer r.mu.Unlock()
	i := slices.IndexFunc(r.sent, func(st wire.Stanza) bool { return st.ID == "asked" })
	require.GreaterOrEqual(r.tb, i, 0, "no reply")
	reply := r.sent[i]
	r.sent = slices.Delete(r.sent, i, i+1)
	return reply
}

// set and get make a request that must succeed.
func (r *rig) set(from, payload string) wire.Stanza {
	r.tb.Helper()
	return r.succeeded(r.ask(from, wire.TypeSet, payload))
}

func (r *rig) get(from, payload string) wire.Stanza {
	r.tb.Helper()
	return r.succeeded(r.ask(from, wire.TypeGet, payload))
}

func (r *rig) succeeded(reply wire.Stanza) wire.Stanza {
	r.tb.Helper()
	require.Equal(r.tb, wire.TypeResult, reply.Type, "%.500s", reply)
	return reply
}

// ids fetches a node as alice.
func (r *rig) ids(node string) []string {
	r.tb.Helper()
	return itemIDs(r.get(alice, fetch(node)))
}

// events takes what was sent, and describes the notifications as "jid kind ids".
func (r *rig) events() (lines []string) {
	r.tb.Helper()
	for _, st := range r.take() {
		if e, ok := client.DecodeEvent(st); ok {
			words := append([]string{st.To.String(), string(e.Kind)}, e.Retracted...)
			for _, it := range e.Items {
				words = append(words, it.ID)
			}
			lines = append(lines, strings.TrimSpace(strings.Join(append(words, string(e.Subscription.State)), " ")))
		}
	}
	return lines
}

func (r *rig) view(node string, fn func(tx *pubsub.Tx)) {
	r.tb.Helper()
	require.NoError(r.tb, r.View(r.tb.Context(), nodeKey(node), func(tx *pubsub.Tx) error { fn(tx); return nil }))
}

func (r *rig) revision(node string) (revision uint64) {
	r.tb.Helper()
	r.view(node, func(tx *pubsub.Tx) { revision = tx.Revision() })
	return revision
}

func nodeKey(node string) pubsub.NodeKey {
	return pubsub.NodeKey{Service: wire.MustParseJID(service), Node: node}
}

// outcome is "ok", or an error's conditions.
func outcome(reply wire.Stanza) string {
	e := reply.Err()
	if e == nil {
		return "ok"
	}
	if len(e.App) > 0 {
		return string(e.Condition) + " " + e.App[0].Name
	}
	return string(e.Condition)
}

func resultItems(reply wire.Stanza) []client.Item {
	return client.DecodeItems(reply.First().Child(wire.NSPubSub, "items"))
}

func itemIDs(reply wire.Stanza) (ids []string) {
	for _, it := range resultItems(reply) {
		ids = append(ids, it.ID)
	}
	return ids
}

// The payloads of requests. A field is "name=value", without "pubsub#".

func user(format string, args ...any) string {
	return `<pubsub xmlns='` + wire.NSPubSub + `'>` + fmt.Sprintf(format, args...) + `</pubsub>`
}

func owner(format string, args ...any) string {
	return `<pubsub xmlns='` + wire.NSOwner + `'>` + fmt.Sprintf(format, args...) + `</pubsub>`
}

func form(fields ...string) string {
	f := &wire.Form{Type: wire.FormSubmit}
	for _, field := range fields {
		name, value, _ := strings.Cut(field, "=")
		if !strings.HasPrefix(name, "{") {
			name = "pubsub#" + name
		}
		f.Set(wire.TextField(name, value))
	}
	return f.Element().String()
}

func create(node string, fields ...string) string {
	return user(`<create node='%s'/><configure>%s</configure>`, node, form(fields...))
}

func configure(node string, fields ...string) string {
	return owner(`<configure node='%s'>%s</configure>`, node, form(fields...))
}

func note(id, text string) string {
	return fmt.Sprintf(`<item id='%s'><note xmlns='urn:example:note'>%s</note></item>`, id, text)
}

func publish(node, id, text string) string {
	return user(`<publish node='%s'>%s</publish>`, node, note(id, text))
}

func retract(node, id string) string {
	return user(`<retract node='%s' notify='1'><item id='%s'/></retract>`, node, id)
}

func fetch(node string) string { return user(`<items node='%s'/>`, node) }

func fetchPage(node, set string) string {
	return user(`<items node='%s'/><set xmlns='%s'>%s</set>`, node, wire.NSRSM, set)
}

func subscribe(node, jid string) string { return user(`<subscribe node='%s' jid='%s'/>`, node, jid) }

func affiliate(node, jid, affiliation string) string {
	return owner(`<affiliations node='%s'><affiliation jid='%s' affiliation='%s'/></affiliations>`, node, jid, affiliation)
}

func disco(space, node string) string { return wire.New(space, "query", "node", node).String() }
