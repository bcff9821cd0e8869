package seq_test

import (
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store/memory"
)

// secrets labels each item that says "secret", and shows it to alice alone.
func secrets() pubsub.Extension {
	return pubsub.Extension{
		Name: "secrets", Labels: true,
		Check: func(_ *pubsub.Tx, c *pubsub.Change) error {
			for i, it := range c.Items {
				if c.Kind == pubsub.Publish && strings.Contains(string(it.Payload), "secret") {
					c.Items[i].Label = "restricted"
				}
			}
			return nil
		},
		Visible: func(_ *pubsub.Tx, viewer wire.JID, it pubsub.Item) bool {
			return it.Label == "" || viewer.Local() == "alice"
		},
		Traits: func(*pubsub.Tx) pubsub.Traits { return pubsub.Traits{Filtered: true} },
	}
}

// keepSecret fails the test if a link ever carries the word.
func keepSecret(t *testing.T, link *pubsubtest.Link) {
	link.SetFaults(pubsubtest.Faults{Only: func(st wire.Stanza) bool {
		assert.NotContains(t, st.String(), "secret")
		return false
	}})
}

func TestHiddenItemsAreNeverNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := pubsubtest.New(t, nil, seq.Extension(), secrets())
		node, link := h.Client(alice).Node(h.Address, "log"), h.Link(bob)
		keepSecret(t, link)
		theirs := link.Client().Node(h.Address, "log")
		require.NoError(t, node.Create(t.Context(), setting("max_items", "42"), setting("notify_retract", "1")))
		publish(t, node, note("secret-1", "secret"), note("secret-2", "secret"))
		publish(t, node, notes(0, 40, "public")...)

		live, liveList := seq.NewMirror(theirs), seq.NewDiscoMirror(theirs)
		late, lateList := seq.NewMirror(theirs), seq.NewDiscoMirror(theirs)
		require.NoError(t, late.Sync(t.Context()))
		require.NoError(t, lateList.Sync(t.Context()))
		follow(t, live)
		follow(t, liveList)

		publish(t, node, note("secret-3", "secret"), note("40", "public")) // evicts the first two
		publish(t, node, note("5", "now a secret"))
		require.NoError(t, node.Retract(t.Context(), "secret-3"))
		pass(time.Second)
		require.NoError(t, late.Sync(t.Context()))
		require.NoError(t, lateList.Sync(t.Context()))

		want := ids(late)
		assert.Equal(t, fetchItems(t, theirs), mirroredItems(late))
		assert.Len(t, want, 40)
		assert.NotContains(t, want, "5")
		for _, got := range [][]string{ids(live), ids(liveList), ids(lateList)} {
			assert.Equal(t, want, got)
		}
	})
}

func TestHiddenNodesAreNeverNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := pubsubtest.New(t, nil, seq.Extension())
		owner, link := h.Client(alice), h.Link(bob)
		keepSecret(t, link)
		for i := range 40 {
			require.NoError(t, owner.Node(h.Address, strconv.Itoa(i)).Create(t.Context()))
		}
		theirs := link.Client().Node(h.Address, "")
		m := seq.NewDiscoMirror(theirs)
		syncAfter := func(errs ...error) {
			t.Helper()
			for _, err := range append(errs, m.Sync(t.Context())) {
				require.NoError(t, err)
			}
			require.ElementsMatch(t, fetchEntries(t, theirs), values(m))
		}
		private, hidden := setting("access_model", "whitelist"), owner.Node(h.Address, "secret")
		syncAfter()
		syncAfter(hidden.Create(t.Context(), private))
		syncAfter(hidden.Configure(t.Context(), setting("title", "Plans")))
		syncAfter(hidden.SetAffiliation(t.Context(), jid(bob).Bare(), "outcast"))
		syncAfter(hidden.Configure(t.Context(), setting("access_model", "open")))
		syncAfter(hidden.Delete(t.Context()))

		// The removal of a public node must not show the title of its private successor.
		reused := owner.Node(h.Address, "7")
		syncAfter(reused.Delete(t.Context()), reused.Create(t.Context(), private, setting("title", "secret")))
	})
}

func TestDirectoryFollowsARosterThatTheServiceIsNotToldOf(t *testing.T) {
	for _, service := range []string{"pubsub.example.org", "alice@example.org"} {
		synctest.Test(t, func(t *testing.T) {
			h := newHost(t, nil)
			require.NoError(t, h.Client(alice).Node(jid(service), "diary").Create(t.Context(), setting("access_model", "presence")))
			m := seq.NewDiscoMirror(h.Client(bob).Node(jid(service), ""))
			for _, want := range [][]string{nil, {"diary"}, nil} {
				h.list(alice, seq.RosterItem{JID: jid(bob).Bare(), From: want != nil})
				require.NoError(t, m.Sync(t.Context()))
				assert.Equal(t, want, ids(m), service)
			}
		})
	}
}

func TestLabelledItemsFollowOwnershipWithoutTheirExtension(t *testing.T) {
	h := pubsubtest.New(t, nil, seq.Extension(), secrets())
	node := h.Client(alice).Node(h.Address, "log")
	publish(t, node, note("a", "public"), note("b", "secret"))
	h.Restart(seq.Extension())
	m := seq.NewMirror(h.Client(bob).Node(h.Address, "log"))
	for _, role := range []client.Affiliation{"member", "owner", "member"} {
		require.NoError(t, node.SetAffiliation(t.Context(), jid(bob).Bare(), role))
		require.NoError(t, m.Sync(t.Context()))
		_, seen := m.Get("b")
		assert.Equal(t, role == "owner", seen, role)
	}
}

func TestChangesWhileTheExtensionWasOffAreCaughtUp(t *testing.T) {
	h := pubsubtest.New(t, nil, seq.Extension())
	node := h.Client(alice).Node(h.Address, "log")
	publish(t, node, notes(0, 50, "old")...)
	theirs := h.Client(bob).Node(h.Address, "log")
	items, list := seq.NewMirror(theirs), seq.NewDiscoMirror(theirs)
	require.NoError(t, items.Sync(t.Context()))
	require.NoError(t, list.Sync(t.Context()))

	h.Restart(pubsub.Extension{Name: "idle"})
	publish(t, node, note("3", "new"))
	require.NoError(t, node.Retract(t.Context(), "4"))
	h.Restart(seq.Extension())

	require.NoError(t, items.Sync(t.Context()))
	require.NoError(t, list.Sync(t.Context()))
	assert.Equal(t, fetchItems(t, node), mirroredItems(items))
	assert.Equal(t, fetchEntries(t, node), values(list))
}

func TestTheOldestSubscriptionGivesWay(t *testing.T) {
	for limit, want := range map[int][]string{0: {"a", "b", "c"}, 2: {"b", "c"}} {
		synctest.Test(t, func(t *testing.T) {
			h := pubsubtest.New(t, nil, seq.Extension(seq.WithLimits(seq.Limits{SubscriptionsPerEntity: limit})))
			owner, reader, names := h.Client(alice), h.Client(bob), []string{"a", "b", "c"}
			for _, name := range names {
				require.NoError(t, owner.Node(h.Address, name).Create(t.Context()))
				require.NoError(t, seq.NewDiscoMirror(reader.Node(h.Address, name)).Sync(t.Context()))
				pass(time.Second)
			}
			messages := reader.Listen(client.Filter{From: h.Address})
			for _, name := range names {
				publish(t, owner.Node(h.Address, name), note("1", ""))
			}
			synctest.Wait()
			messages.Close()
			var heard []string
			for st, err := messages.Next(t.Context()); err == nil; st, err = messages.Next(t.Context()) {
				node, _, err := seq.DecodeDiscoPush(st)
				require.NoError(t, err)
				heard = append(heard, node)
			}
			assert.Equal(t, want, heard)
		})
	}
}

func TestInstancesShareSubscriptions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memory.New()
		one, other := pubsubtest.New(t, store, seq.Extension()), pubsubtest.New(t, store, seq.Extension())
		node, reader := other.Client(alice).Node(other.Address, "log"), other.Client(bob)
		require.NoError(t, node.Create(t.Context()))
		require.NoError(t, seq.NewDiscoMirror(one.Client(bob).Node(one.Address, "log")).Sync(t.Context()))

		m := seq.NewDiscoMirror(reader.Node(other.Address, "log"))
		m.Passive = true
		follow(t, m)
		publish(t, node, note("heard", ""))
		require.NoError(t, reader.Send(t.Context(), wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable, To: other.Address}))
		synctest.Wait()
		publish(t, node, note("unheard", ""))
		synctest.Wait()
		assert.Equal(t, []string{"heard"}, ids(m))
	})
}

func TestACutListCanBePagedAsAResultSet(t *testing.T) {
	h := pubsubtest.New(t, nil, seq.Extension())
	node := h.Client(alice).Node(h.Address, "log")
	publish(t, node, notes(0, 1000, "")...)
	numbered := node.With(seq.Position{}.Element())
	assert.Equal(t, fetchEntries(t, node), fetchEntries(t, numbered))
	assert.Equal(t, fetchItems(t, node), fetchItems(t, numbered))
}

func TestWhatOtherExtensionsAddIsMadeRoomFor(t *testing.T) {
	wordy := pubsub.Extension{Name: "wordy", Decorate: func(_ *pubsub.Tx, out *pubsub.Output) {
		out.Element.Add(wire.New("urn:example:test", "padding").Add(wire.Text(strings.Repeat(".", 1000*len(out.Items)))))
	}}
	h := pubsubtest.New(t, nil, seq.Extension(), wordy, tight)
	node := h.Client(alice).Node(h.Address, "log")
	for i := range 10 {
		publish(t, node, notes(10*i, 10*i+10, "")...)
	}
	m := seq.NewMirror(node)
	require.NoError(t, m.Sync(t.Context()))
	assert.Equal(t, fetchItems(t, node), mirroredItems(m))
	assert.Equal(t, 100, m.Len())
}

func TestANodeThatAnExtensionHidesIsNotNamedOnceDeleted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		staff := pubsub.Extension{Name: "staff", Authorize: func(tx *pubsub.Tx, entity wire.JID, _ pubsub.Action) error {
			if tx.Key().Node == "secret" && entity.Local() != "alice" {
				return wire.NewError(wire.Auth, wire.Forbidden, "for staff")
			}
			return nil
		}}
		h := pubsubtest.New(t, nil, seq.Extension(), staff)
		owner, link := h.Client(alice), h.Link(bob)
		keepSecret(t, link)
		for i := range 40 {
			require.NoError(t, owner.Node(h.Address, strconv.Itoa(i)).Create(t.Context()))
		}
		hidden, m := owner.Node(h.Address, "secret"), seq.NewDiscoMirror(link.Client().Node(h.Address, ""))
		require.NoError(t, hidden.Create(t.Context()))
		require.NoError(t, m.Sync(t.Context()))
		require.NoError(t, hidden.Delete(t.Context()))
		require.NoError(t, m.Sync(t.Context()))
		assert.Equal(t, 40, m.Len())
	})
}

func TestMirrorFollowsWhetherItemsNameTheirPublisher(t *testing.T) {
	inScene(t, func(t *testing.T, s scene) {
		publish(t, s.node, note("a", ""))
		for _, reply := range []string{"publisher", "none", "publisher"} {
			require.NoError(t, s.node.Configure(t.Context(), setting("itemreply", reply)))
			require.NoError(t, s.mirror.Sync(t.Context()))
			s.requireEqual(t)
		}
	})
}

func TestNoEvictionIsForetoldOnANodeThatRejects(t *testing.T) {
	inScene(t, func(t *testing.T, s scene) {
		require.NoError(t, s.node.Create(t.Context(), setting("max_items", "max"), setting("publish_node_full", "reject")))
		publish(t, s.node, notes(0, 5, "")...)
		s.Restart(seq.Extension(), pubsub.WithLimits(pubsub.Limits{ItemsPerNode: 4}))
		follow(t, s.mirror)
		publish(t, s.node, note("4", "rewritten"))
		pass(time.Second)
		s.requireEqual(t)
	})
}

func TestMirrorOfANodeThatStopsKeepingItemsIsEmpty(t *testing.T) {
	for _, held := range []int{0, 3} {
		inScene(t, func(t *testing.T, s scene) {
			require.NoError(t, s.node.Create(t.Context()))
			for _, it := range notes(0, held, "") {
				publish(t, s.node, it)
			}
			follow(t, s.mirror)
			require.NoError(t, s.node.Configure(t.Context(), setting("persist_items", "0")))
			publish(t, s.node, note("passing", ""))
			pass(time.Second)
			assert.Empty(t, ids(s.mirror))
			require.ErrorIs(t, s.mirror.Sync(t.Context()), wire.FeatureNotImplemented)
		})
	}
}
