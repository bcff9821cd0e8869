package caching_test

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

var (
	alwaysNotify = wire.BoolField(caching.FieldAlwaysNotify, true)
	whitelist    = wire.TextField("pubsub#access_model", "whitelist")
)

// world is a node with its owner, and a cache for its readers.
type world struct {
	*pubsubtest.Harness
	t     *testing.T
	owner *client.Node
	cache caching.Cache
}

// inWorld runs a test in virtual time. Options replace the plain extension.
func inWorld(t *testing.T, test func(*testing.T, *world), opts ...pubsub.Option) {
	t.Helper()
	if opts == nil {
		opts = []pubsub.Option{caching.Extension()}
	}
	synctest.Test(t, func(t *testing.T) {
		w := &world{Harness: pubsubtest.New(t, nil, opts...), t: t}
		w.owner = w.Client("owner@example.org/a").Node(w.Address, "n")
		test(t, w)
	})
}

// must fails the test on an error, and lets the events of a change arrive.
func (w *world) must(err error) {
	w.t.Helper()
	require.NoError(w.t, err)
	synctest.Wait()
}

func (w *world) create(config ...wire.Field) { w.must(w.owner.Create(w.t.Context(), config...)) }

func note(id, text string) client.Item {
	return client.Item{ID: id, Payload: wire.New("urn:example:test", "note").Add(wire.Text(text))}
}

// publish takes items written as "id=text".
func (w *world) publish(items ...string) {
	w.t.Helper()
	for _, item := range items {
		id, text, _ := strings.Cut(item, "=")
		_, err := w.owner.Publish(w.t.Context(), note(id, text))
		w.must(err)
	}
}

func (w *world) subscribers() int {
	subs, err := w.owner.Subscriptions(w.t.Context())
	w.must(err)
	return len(subs)
}

// reader is a user of the cache, whose traffic is counted.
type reader struct {
	*client.Node
	world             *world
	link              *pubsubtest.Link
	requests, fetched atomic.Int64
}

func (w *world) reader(name string) *reader {
	r := &reader{world: w, link: w.Link(name + "@example.org/a")}
	r.Node = r.link.Client().Node(w.Address, "n")
	r.Client().Observe(client.Observer{Request: func(_, reply wire.Stanza) {
		r.requests.Add(1)
		r.fetched.Add(int64(len(client.DecodeItems(reply.First().Child(wire.NSPubSub, "items")))))
	}})
	return r
}

// deafen loses the reader's events without a sign.
func (r *reader) deafen() {
	r.link.SetFaults(pubsubtest.Faults{Drop: 1, Only: isMessage})
}

func isMessage(st wire.Stanza) bool { return st.Kind == wire.Message }

func show(items []client.Item, err error) string {
	if refusal, ok := errors.AsType[*wire.Error](err); ok {
		return string(refusal.Condition)
	} else if err != nil {
		return err.Error()
	}
	var words []string
	for _, it := range items {
		words = append(words, it.ID+"="+it.Payload.Text())
	}
	return strings.Join(words, " ")
}

func (r *reader) all() string { return show(r.world.cache.Items(r.world.t.Context(), r.Node)) }

func (r *reader) one(id string) string {
	item, err := r.world.cache.Item(r.world.t.Context(), r.Node, id)
	return show([]client.Item{item}, err)
}

// hits requires the next read of the whole node to give want without a request.
func (r *reader) hits(want string) {
	r.world.t.Helper()
	before := r.requests.Load()
	require.Equal(r.world.t, want, r.all())
	require.Equal(r.world.t, before, r.requests.Load(), "requests")
}
