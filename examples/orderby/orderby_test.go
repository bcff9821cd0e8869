package orderby_test

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/examples/orderby"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func publish(t *testing.T, node *client.Node, ids ...string) {
	t.Helper()
	for _, id := range ids {
		_, err := node.Publish(t.Context(), client.Item{ID: id, Payload: wire.New("urn:example:test", "post")})
		require.NoError(t, err)
	}
}

func ids(items []client.Item) []string {
	ids := []string{}
	for _, it := range items {
		ids = append(ids, it.ID)
	}
	return ids
}

func fetch(t *testing.T, node *client.Node, q client.Query) client.ItemPage {
	t.Helper()
	page, err := node.Items(t.Context(), q)
	require.NoError(t, err)
	return page
}

func without(ids []string, id string) []string {
	return slices.DeleteFunc(ids, func(other string) bool { return other == id })
}

func hidden(id string) bool { return strings.HasSuffix(id, "3") }

var hiding = pubsub.Extension{
	Name: "hiding",
	Visible: func(_ *pubsub.Tx, viewer wire.JID, it pubsub.Item) bool {
		return viewer.Local() == "author" || !hidden(it.ID)
	},
	Traits: func(*pubsub.Tx) pubsub.Traits { return pubsub.Traits{Filtered: true} },
}

// checkOrder holds every way of asking for items to one list.
func checkOrder(t *testing.T, node *client.Node, want []string, descending bool) {
	t.Helper()
	n := len(want)
	require.Equal(t, want, ids(fetch(t, node, client.Query{}).Items))
	require.Equal(t, want, ids(fetch(t, node, client.Query{IDs: slices.Sorted(slices.Values(want))}).Items))
	newest := want[max(n-2, 0):]
	if descending {
		newest = want[:min(2, n)]
	}
	require.Equal(t, newest, ids(fetch(t, node, client.Query{Last: 2}).Items))

	const size = 3
	page := func(r wire.PageRequest, from, to int) *wire.Page {
		r.Max = new(size)
		got := fetch(t, node, client.Query{Page: &r})
		from, to = max(from, 0), min(to, n)
		require.Equal(t, want[from:to], ids(got.Items))
		require.Equal(t, &wire.Page{First: want[from], Last: want[to-1], Index: &from, Count: &n, Bookmark: got.Page.Bookmark}, got.Page)
		return got.Page
	}
	var after, before, bookmark string
	for i := 0; i < n; i += size {
		page(wire.PageRequest{After: after, Bookmark: bookmark}, i, i+size)
		forwards := page(wire.PageRequest{After: after}, i, i+size)
		after, bookmark = forwards.Last, forwards.Bookmark
		before = page(wire.PageRequest{Before: new(before)}, n-i-size, n-i).First
		page(wire.PageRequest{Index: &i}, i, i+size)
	}
}

func TestOrdersMatchAModel(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			var store pubsub.Store
			if seed == 0 {
				db, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "db"))
				require.NoError(t, err)
				t.Cleanup(func() { assert.NoError(t, db.Close()) })
				store = db
			}
			opts := []pubsub.Option{cap.Extension()}
			if seed%2 == 0 {
				opts = append(opts, hiding)
			}
			playHistory(t, pubsubtest.New(t, store, append(opts, orderby.Extension())...), opts, seed)
		})
	}
}

// playHistory makes random changes, some of them while the extension is off.
func playHistory(t *testing.T, h *pubsubtest.Harness, others []pubsub.Option, seed uint64) {
	const maxItems = 11
	ctx, dice := t.Context(), rand.New(rand.NewPCG(seed, 0))
	author := h.Client("author@example.org/a").Node(h.Address, "blog")
	reader := h.Client("reader@example.org/a").Node(h.Address, "blog")
	require.NoError(t, author.Create(ctx, wire.IntField("pubsub#max_items", maxItems)))
	var created, modified []string
	remove := func(id string) { created, modified = without(created, id), without(modified, id) }

	for round := range 12 {
		on := round%4 != 2
		if !on {
			h.Restart(others...)
		}
		for range 15 {
			id := strconv.Itoa(dice.IntN(15))
			exists := slices.Contains(created, id)
			switch roll := dice.IntN(60); {
			case roll == 0:
				require.NoError(t, author.Purge(ctx))
				created, modified = nil, nil
			case roll < 10 && exists:
				require.NoError(t, author.Retract(ctx, id))
				remove(id)
			default:
				publish(t, author, id)
				if !exists || !on {
					created = append(without(created, id), id)
				}
				if modified = append(without(modified, id), id); len(modified) > maxItems {
					remove(modified[0])
				}
			}
		}
		if !on {
			h.Restart(append(others, orderby.Extension())...)
		}
		for by, model := range map[orderby.By][]string{orderby.Creation: created, orderby.Modification: modified} {
			want := append([]string{}, model...)
			if seed%2 == 0 {
				want = slices.DeleteFunc(want, hidden)
			}
			checkOrder(t, reader.With(orderby.Ascending(by)), want, false)
			slices.Reverse(want)
			checkOrder(t, reader.With(orderby.Descending(by)), want, true)
		}
	}
}

func TestLargeResultsAreCutAndCarryCapValues(t *testing.T) {
	limits := pubsub.Limits{PayloadSize: 8 << 10, ResultSize: 40 << 10}
	ctx, h := t.Context(), pubsubtest.New(t, nil, orderby.Extension(), cap.Extension(), pubsub.WithLimits(limits))
	blog := h.Client("author@example.org/a").Node(h.Address, "blog")
	values := map[string]string{}
	mapIn := func(parent *wire.Element) map[string]string {
		m := map[string]string{}
		for entry := range parent.Child(cap.NS, "cap-v-map").Elements() {
			m[entry.Attr("item-id")] = entry.Attr("cap-value")
		}
		return m
	}
	var want, got []string
	for i := range 60 {
		id := strconv.Itoa(i * 7 % 40)
		text := wire.Text(strings.Repeat("x", 4000))
		result, err := blog.Publish(ctx, client.Item{ID: id, Payload: wire.New("urn:example:test", "post").Add(text)})
		require.NoError(t, err)
		if values[id] == "" {
			want = slices.Insert(want, 0, id)
		}
		values[id] = mapIn(result.Stanza.First())[id]
		require.NotEmpty(t, values[id])
	}

	var next *wire.PageRequest
	for len(got) < len(want) {
		page := fetch(t, blog.With(orderby.Descending(orderby.Creation)), client.Query{Page: next})
		require.NotEmpty(t, page.Items)
		require.NotNil(t, page.Page, "a cut result says so")
		assert.LessOrEqual(t, page.Stanza.Size(), limits.ResultSize)
		mapped := mapIn(page.Stanza.First().Child(wire.NSPubSub, "items"))
		assert.Len(t, mapped, len(page.Items))
		for _, it := range page.Items {
			assert.Equal(t, values[it.ID], mapped[it.ID])
		}
		got, next = append(got, ids(page.Items)...), &wire.PageRequest{After: page.Page.Last}
	}
	assert.Equal(t, want, got)
}

func TestRecordsGoWithTheirItems(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, h := t.Context(), pubsubtest.New(t, nil, orderby.Extension())
		blog := h.Client("author@example.org/a").Node(h.Address, "blog")
		records := func() (n int) {
			require.NoError(t, h.Service().View(ctx, pubsub.NodeKey{Service: h.Address, Node: "blog"}, func(tx *pubsub.Tx) error {
				for _, space := range []string{"orderby.id", "orderby.created"} {
					for range tx.Space(space).Scan(pubsub.RecordQuery{}) {
						n++
					}
				}
				return nil
			}))
			return n
		}
		require.NoError(t, blog.Create(ctx, wire.IntField("pubsub#max_items", 1), wire.IntField("pubsub#item_expire", 60)))
		for name, remove := range map[string]func(){
			"retract": func() { require.NoError(t, blog.Retract(ctx, "a")) },
			"purge":   func() { require.NoError(t, blog.Purge(ctx)) },
			"evict":   func() { publish(t, blog, "b") },
			"expire":  func() { time.Sleep(2 * time.Minute) },
		} {
			publish(t, blog, "a", "a", "a")
			assert.Equal(t, 2, records(), name)
			remove()
			assert.Zero(t, records(), name)
		}
	})
}

func TestRequests(t *testing.T) {
	ctx, h := t.Context(), pubsubtest.New(t, nil, orderby.Extension())
	c := h.Client("author@example.org/a")
	blog, newest := c.Node(h.Address, "blog"), orderby.Descending(orderby.Creation)
	require.NoError(t, blog.Create(ctx, wire.TextField("pubsub#access_model", "whitelist")))
	publish(t, blog.With(newest), "a", "b", "a") // other requests pass the handler by

	info, err := c.Node(h.Address, "").Info(ctx)
	require.NoError(t, err)
	assert.Subset(t, info.Features, []string{"urn:xmpp:order-by:1", "urn:xmpp:order-by:1@http://jabber.org/protocol/pubsub"})

	assert.Equal(t, []string{"b", "a"}, ids(fetch(t, blog.With(newest, orderby.Descending(orderby.Modification)), client.Query{}).Items))
	assert.Equal(t, []string{"a", "b"}, ids(fetch(t, blog.With(orderby.Ascending(orderby.Creation).Set("desc", "0")), client.Query{}).Items))

	for name, tc := range map[string]struct {
		node *client.Node
		want wire.Condition
	}{
		"no field":       {blog.With(orderby.Ascending("")), wire.BadRequest},
		"bad direction":  {blog.With(orderby.Ascending(orderby.Creation).Set("desc", "down")), wire.BadRequest},
		"unknown field":  {blog.With(orderby.Ascending("{urn:example:test}size")), wire.FeatureNotImplemented},
		"unknown second": {blog.With(newest, orderby.Ascending("size")), wire.FeatureNotImplemented},
		"no node":        {c.Node(h.Address, "missing").With(newest), wire.ItemNotFound},
		"a stranger":     {h.Client("stranger@example.org/a").Node(h.Address, "blog").With(newest), wire.NotAllowed},
	} {
		_, err := tc.node.Items(ctx, client.Query{})
		assert.ErrorIs(t, err, tc.want, name)
	}
}

func TestTheCoreStillConforms(t *testing.T) {
	pubsubtest.Run(t, pubsubtest.ServiceTarget(nil, orderby.Extension()), pubsubtest.Core())
}
