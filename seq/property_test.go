package seq_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

// tight makes a few items overflow a result, and a few removals the history.
var tight = pubsub.WithLimits(pubsub.Limits{PayloadSize: 8 << 10, ResultSize: 40 << 10, Tombstones: 4})

var seeds = flag.Uint64("histories", 10, "how many random histories each property is tried on in memory")

// histories runs a seeded test in memory, and for a tenth as many seeds on SQLite.
func histories(t *testing.T, test func(t *testing.T, dice *rand.Rand, h *host)) {
	for store, n := range map[string]uint64{"memory": *seeds, "sqlite": *seeds / 10} {
		for seed := range n {
			t.Run(fmt.Sprint(store, "/", seed), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					test(t, rand.New(rand.NewPCG(seed, 237)), newHost(t, teststore.Open(t, store), tight))
				})
			})
		}
	}
}

func oneOf[T any](dice *rand.Rand, choices ...T) T { return choices[dice.IntN(len(choices))] }

// tolerate passes over the refusals that a random history runs into.
func tolerate(t *testing.T, err error) {
	t.Helper()
	for _, refusal := range []error{wire.ItemNotFound, wire.Conflict, wire.NotAllowed} {
		if errors.Is(err, refusal) {
			return
		}
	}
	require.NoError(t, err)
}

// trial puts two mirrors of a set through a history. One runs over a link that loses,
// repeats and reorders, and must be right once its poll has come round. The other is
// synced now and then while the set changes under it, and saved and resumed.
type trial[T any] struct {
	mirror func(*client.Client) *seq.Mirror[T]
	change func()
	check  func(m *seq.Mirror[T])
}

func (tr trial[T]) run(t *testing.T, dice *rand.Rand, h *host) {
	const interval = 10 * time.Second
	lossy, link, _ := h.connect("bob@example.org/lossy")
	runner, reported := tr.mirror(lossy), map[string]T{}
	runner.Interval = interval
	runner.OnChange = func(c seq.Change[T]) {
		if reported[c.ID] = c.Value; c.Removed {
			delete(reported, c.ID)
		}
	}
	follow(t, runner)
	calm, _, traffic := h.connect("bob@example.org/calm")
	syncer := tr.mirror(calm)

	for range 8 {
		link.SetFaults(pubsubtest.Faults{Seed: dice.Uint64(), Drop: oneOf(dice, 0, 0.2), Duplicate: 0.1, Reorder: 0.4})
		for range dice.IntN(20) {
			switch dice.IntN(30) {
			case 0:
				synctest.Wait()
				h.restart()
			case 1:
				link.Disconnect()
				tr.change()
				link.Reconnect()
			case 2, 3, 4:
				pass(time.Duration(dice.IntN(3000)) * time.Millisecond)
			default:
				tr.change()
			}
		}

		var saved bytes.Buffer
		require.NoError(t, syncer.Save(&saved))
		syncer = tr.mirror(calm)
		syncer.Passive = dice.IntN(3) == 0
		require.NoError(t, syncer.Load(&saved))
		meddling := dice.IntN(4)
		traffic.sending = func(wire.Stanza) {
			if meddling--; meddling >= 0 {
				tr.change()
			}
		}
		h.syncing = true
		tolerate(t, syncer.Sync(t.Context()))
		h.syncing, traffic.sending = false, nil
		tr.check(syncer)

		link.SetFaults(pubsubtest.Faults{})
		pass(client.DefaultTimeout + 5*interval)
		tr.check(runner)
		require.Equal(t, len(reported), runner.Len(), "entries by OnChange")
		for id, value := range runner.All() {
			require.Equal(t, fmt.Sprint(value), fmt.Sprint(reported[id]), "entry by OnChange")
		}
	}
}

// changeItems makes a random change to a node's items.
func changeItems(t *testing.T, dice *rand.Rand, node *client.Node) {
	id := func() string { return strconv.Itoa(dice.IntN(24)) + strings.Repeat("-", 80) }
	switch ctx := t.Context(); dice.IntN(40) {
	case 0:
		tolerate(t, node.Purge(ctx))
	case 1:
		tolerate(t, node.Delete(ctx))
	case 2, 3, 4, 5:
		tolerate(t, node.Configure(ctx, oneOf(dice,
			setting("max_items", oneOf(dice, "4", "12", "30")),
			setting("item_expire", oneOf(dice, "2", "max", "max")),
			setting("notify_retract", oneOf(dice, "0", "1")),
			setting("deliver_payloads", oneOf(dice, "0", "1", "1")))))
	case 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17:
		tolerate(t, node.Retract(ctx, id()))
	default:
		batch := map[string]client.Item{}
		for range oneOf(dice, 1, 1, 4) {
			it := note(id(), strconv.Itoa(dice.Int())+strings.Repeat(".", oneOf(dice, 0, 8000)))
			batch[it.ID] = it
		}
		items := slices.SortedFunc(maps.Values(batch), func(a, b client.Item) int { return strings.Compare(a.ID, b.ID) })
		_, err := node.PublishBatch(ctx, items)
		tolerate(t, err)
	}
}

func TestMirrorEqualsNodeAfterAnyHistory(t *testing.T) {
	histories(t, func(t *testing.T, dice *rand.Rand, h *host) {
		node := h.Client(alice).Node(h.Address, "log")
		trial[client.Item]{
			mirror: func(c *client.Client) *seq.Mirror[client.Item] { return seq.NewMirror(c.Node(h.Address, "log")) },
			change: func() { changeItems(t, dice, node) },
			check:  func(m *seq.Mirror[client.Item]) { require.Equal(t, fetchItems(t, node), mirroredItems(m)) },
		}.run(t, dice, h)
	})
}

func TestMirrorEqualsItemListAfterAnyHistory(t *testing.T) {
	histories(t, func(t *testing.T, dice *rand.Rand, h *host) {
		node := h.Client(alice).Node(h.Address, "log")
		trial[client.Entry]{
			mirror: func(c *client.Client) *seq.Mirror[client.Entry] { return seq.NewDiscoMirror(c.Node(h.Address, "log")) },
			change: func() { changeItems(t, dice, node) },
			check:  func(m *seq.Mirror[client.Entry]) { require.Equal(t, fetchEntries(t, node), values(m)) },
		}.run(t, dice, h)
	})
}

func TestMirrorEqualsDirectoryAfterAnyHistory(t *testing.T) {
	histories(t, func(t *testing.T, dice *rand.Rand, h *host) {
		owner, reader := h.Client(alice), jid(bob).Bare()
		service := oneOf(dice, h.Address, h.Address, owner.Self().Bare())
		models := []string{"open", "open", "open", "authorize", "whitelist", oneOf(dice, "open", "presence")}
		// Long names make the directory span several results.
		padding := strings.Repeat("-", oneOf(dice, 0, 1000))
		model := func() wire.Field { return setting("access_model", oneOf(dice, models...)) }
		name := func(i int) *client.Node { return owner.Node(service, strconv.Itoa(i)+padding) }
		for i := range 40 {
			require.NoError(t, name(i).Create(t.Context(), model(), setting("title", padding)))
		}
		oracle := h.Client("bob@example.org/plain").Node(service, "")
		trial[client.Entry]{
			mirror: func(c *client.Client) *seq.Mirror[client.Entry] { return seq.NewDiscoMirror(c.Node(service, "")) },
			change: func() {
				switch ctx, node := t.Context(), name(dice.IntN(50)); dice.IntN(20) {
				case 0:
					tolerate(t, node.Configure(ctx, model()))
				case 1:
					tolerate(t, node.SetAffiliation(ctx, reader, oneOf[client.Affiliation](dice, "member", "outcast", "none")))
				case 2:
					// Not between pages: the service cannot know, so only the next sync mends that.
					if from := dice.IntN(2) == 0; !h.syncing {
						h.list(alice, seq.RosterItem{JID: reader, From: from})
					}
				case 3, 4, 5, 6:
					tolerate(t, node.Delete(ctx))
				case 7, 8, 9, 10, 11:
					tolerate(t, node.Configure(ctx, setting("title", strconv.Itoa(dice.Int()))))
				default:
					tolerate(t, node.Create(ctx, model()))
				}
			},
			check: func(m *seq.Mirror[client.Entry]) { require.ElementsMatch(t, fetchEntries(t, oracle), values(m)) },
		}.run(t, dice, h)
	})
}

func TestMirrorEqualsRosterAfterAnyHistory(t *testing.T) {
	histories(t, func(t *testing.T, dice *rand.Rand, h *host) {
		model := map[string]seq.RosterItem{}
		list := func(item seq.RosterItem) {
			h.list(bob, item)
			model[item.JID.String()] = item
		}
		for i := range oneOf(dice, 0, 60, 60) {
			list(contact(i))
		}
		trial[seq.RosterItem]{
			mirror: seq.NewRosterMirror,
			change: func() {
				item := contact(dice.IntN(20))
				if dice.IntN(4) == 0 {
					h.unlist(bob, item.JID)
					delete(model, item.JID.String())
					return
				}
				item.From, item.Ask, item.Groups = dice.IntN(2) == 0, dice.IntN(2) == 0, oneOf(dice, nil, []string{"<A>", "B & C"})
				list(item)
			},
			check: func(m *seq.Mirror[seq.RosterItem]) { require.Equal(t, model, maps.Collect(m.All())) },
		}.run(t, dice, h)
	})
}
