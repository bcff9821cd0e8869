package pubsub_test

import (
	"maps"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

func bytesPerEntity(n int64) pubsub.Option {
	return pubsub.WithLimits(pubsub.Limits{BytesPerEntity: n, Tombstones: 4})
}

// publishUntilFull returns how many items of 10 kB an entity could publish.
func (r *rig) publishUntilFull(from, node string) (n int) {
	r.tb.Helper()
	for ; ; n++ {
		if e := r.ask(from, "set", publish(node, from+strconv.Itoa(n), strings.Repeat("x", 10_000))).Err(); e != nil {
			require.Equal(r.tb, wire.PolicyViolation, e.Condition)
			require.Contains(r.tb, e.Text, "max-bytes-per-entity")
			return n
		}
		require.Less(r.tb, n, 100)
	}
}

func sums(t *testing.T, store pubsub.Store) map[string]string {
	all := map[string]string{}
	require.NoError(t, store.View(t.Context(), func(tx pubsub.StoreTx) error {
		root, err := tx.Node(nodeKey(""))
		require.NoError(t, err)
		records, err := root.Records(record.Usage, pubsub.RecordQuery{Limit: 100})
		for _, r := range records {
			all[r.Key] = r.Value
		}
		return err
	}))
	return all
}

func TestBytesAreLimitedForEachEntity(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store, bytesPerEntity(100_000))
		r.set(alice, create("n", "publish_model=open"))
		assert.Equal(t, 9, r.publishUntilFull(bob, "n"))
		assert.Len(t, r.ids("n"), 9, "the refused request changed nothing")
		assert.Equal(t, "policy-violation", outcome(r.ask(bob, "set", publish("own", "a", strings.Repeat("x", 10_000)))))
		assert.Equal(t, 9, r.publishUntilFull(alice, "n"), "what others publish to a node is not its owner's")
		assert.Equal(t, "policy-violation", outcome(r.ask(alice, "set", configure("n", "description="+strings.Repeat("x", 10_000)))))

		r.close()
		r = newRig(t, store, bytesPerEntity(50_000))
		r.set(bob, publish("n", bob+"0", "smaller, though still past the limit"))
		r.set(bob, retract("n", bob+"1"))
		r.set(alice, configure("n", "access_model=whitelist"))
		r.set(alice, owner(`<purge node='n'/>`))
		assert.Equal(t, 4, r.publishUntilFull(bob, "n"))
		r.set(alice, owner(`<delete node='n'/>`))
		assert.Empty(t, sums(t, store))
	})
}

func TestStoreWrittenWithoutTheLimitIsCounted(t *testing.T) {
	store := memory.New()
	for want := range 2 { // the second time there are sums, which have gone stale
		r := newRig(t, store)
		r.set(alice, publish("n", "big"+strconv.Itoa(want), strings.Repeat("x", 30_000)))
		r.set(alice, create("many"+strconv.Itoa(want), "max_items=max", "publish_model=open"))
		for range 5 {
			r.set(bob, user(`<publish node='many%d'>%s</publish>`, want, strings.Repeat(note("", ""), 1000)))
		}
		r.close()

		r = newRig(t, store, bytesPerEntity(100_000))
		assert.Zero(t, r.publishUntilFull(bob, "new"))
		assert.Equal(t, 6-3*want, r.publishUntilFull(alice, "new"))
		r.set(alice, owner(`<delete node='new'/>`))
		r.close()
	}
}

// TestSumsEqualAFreshCount plays random histories, and compares the sums that were kept with
// those that the store then gives.
func TestSumsEqualAFreshCount(t *testing.T) {
	notes := pubsub.Extension{Name: "notes", Apply: func(tx *pubsub.Tx, c *pubsub.Change) error {
		for _, it := range c.Items {
			tx.Space("notes").Put(it.ID, it.Publisher.String())
			tx.Buffer("last").Put("id", it.ID)
		}
		return nil
	}, Payer: func(space, _, value string) (payer wire.JID) {
		if space == "notes" {
			_ = payer.UnmarshalText([]byte(value))
		}
		return payer
	}}
	for seed := range uint64(8) {
		store, rng := memory.New(), rand.New(rand.NewPCG(seed, 0))
		pick := func(of ...string) string { return of[rng.IntN(len(of))] }
		r := newRig(t, store, notes, bytesPerEntity(12_000))
		for range 400 {
			from, node, id, text := pick(alice, alice, bob, carol), pick("a", "b", "c"), pick("1", "2", "3", "44"), strings.Repeat("x", rng.IntN(2000))
			r.postIQ(from, "set", "r", pick(
				create(node, "publish_model=open"), publish(node, id, text), publish(node, id, text), retract(node, id), subscribe(node, from),
				configure(node, "title="+text[:len(text)/9], "max_items="+id, pick("access_model=open", "access_model=whitelist", "persist_items=0", "persist_items=1")),
				affiliate(node, bob, pick("owner", "outcast", "none")),
				owner(`<subscriptions node='%s'><subscription jid='%s' subscription='%s'/></subscriptions>`, node, carol, pick("subscribed", "none")),
				owner(pick(`<purge node='%s'/>`, `<delete node='%s'/>`, `<delete node='%s'><redirect uri='xmpp:example.org'/></delete>`), node),
			))
		}
		r.close()
		kept := sums(t, store)
		require.NotEmpty(t, kept)

		for _, opts := range [][]pubsub.Option{{notes}, {notes, bytesPerEntity(12_000)}} {
			r = newRig(t, store, opts...)
			require.NoError(t, r.Update(t.Context(), nodeKey(""), func(tx *pubsub.Tx) error { tx.SetFlag("touched", true); return nil }))
			r.close()
		}
		require.True(t, maps.Equal(kept, sums(t, store)), "seed %d: %v, %v", seed, kept, sums(t, store))
	}
}
