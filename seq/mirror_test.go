package seq_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

// scene is a node of alice's, and bob's mirror of it.
type scene struct {
	*host
	node    *client.Node
	mirror  *seq.Mirror[client.Item]
	link    *pubsubtest.Link
	traffic *meter
}

func inScene(t *testing.T, test func(*testing.T, scene), opts ...pubsub.Option) {
	synctest.Test(t, func(t *testing.T) {
		h := newHost(t, nil, opts...)
		c, link, traffic := h.connect(bob)
		test(t, scene{h, h.Client(alice).Node(h.Address, "log"), seq.NewMirror(c.Node(h.Address, "log")), link, traffic})
	})
}

func (s scene) requireEqual(t *testing.T) {
	t.Helper()
	require.Equal(t, fetchItems(t, s.node), mirroredItems(s.mirror))
}

func isMessage(st wire.Stanza) bool { return st.Kind == wire.Message }

func TestMirrorFollowsAFullNodeWithoutAsking(t *testing.T) {
	for _, notify := range []string{"0", "1"} {
		inScene(t, func(t *testing.T, s scene) {
			require.NoError(t, s.node.Create(t.Context(), setting("max_items", "5"), setting("notify_retract", notify)))
			follow(t, s.mirror)
			s.traffic.requests.Store(0)
			s.link.SetFaults(pubsubtest.Faults{Reorder: 0.5, Duplicate: 0.2})
			for i := range 30 {
				publish(t, s.node, note(strconv.Itoa(i%13), "one"), note(strconv.Itoa(i%4)+"b", "two"))
			}
			pass(time.Second)
			s.requireEqual(t)
			assert.Zero(t, s.traffic.requests.Load())
		})
	}
}

func TestMirrorNoticesALostEvent(t *testing.T) {
	inScene(t, func(t *testing.T, s scene) {
		publish(t, s.node, notes(0, 10, "")...)
		follow(t, s.mirror)
		s.traffic.requests.Store(0)
		s.link.SetFaults(pubsubtest.Faults{Drop: 1})
		publish(t, s.node, note("lost", ""))
		synctest.Wait()
		s.link.SetFaults(pubsubtest.Faults{})
		publish(t, s.node, note("heard", ""))
		pass(time.Second)
		s.requireEqual(t)
		assert.EqualValues(t, 1, s.traffic.requests.Load())
	})
}

func TestMirrorPollsForWhatIsSilent(t *testing.T) {
	inScene(t, func(t *testing.T, s scene) {
		publish(t, s.node, notes(0, 2, "")...)
		follow(t, s.mirror)
		require.NoError(t, s.node.Retract(t.Context(), "0"))
		pass(59 * time.Second)
		assert.Equal(t, 2, s.mirror.Len())
		pass(2 * time.Second)
		s.requireEqual(t)
	})
}

func TestMirrorSubscribesAgain(t *testing.T) {
	for name, disrupt := range map[string]func(*testing.T, scene){
		"after a reconnection": func(_ *testing.T, s scene) {
			s.link.Disconnect()
			s.link.Reconnect()
		},
		"when an owner has unsubscribed it": func(t *testing.T, s scene) {
			require.NoError(t, s.node.SetSubscription(t.Context(), jid(bob), client.Unsubscribed))
		},
		"when the node is made anew": func(t *testing.T, s scene) {
			require.NoError(t, s.node.Delete(t.Context()))
			pass(100 * time.Millisecond)
			assert.Zero(t, s.mirror.Len())
			require.NoError(t, s.node.Create(t.Context()))
		},
		"when the node is made anew unseen": func(t *testing.T, s scene) {
			s.link.SetFaults(pubsubtest.Faults{Drop: 1, Only: isMessage})
			require.NoError(t, s.node.Delete(t.Context()))
			require.NoError(t, s.node.Create(t.Context()))
			pass(time.Minute)
			s.link.SetFaults(pubsubtest.Faults{})
		},
	} {
		t.Run(name, func(t *testing.T) {
			inScene(t, func(t *testing.T, s scene) {
				publish(t, s.node, note("a", ""))
				follow(t, s.mirror)
				disrupt(t, s)
				pass(2 * time.Second)
				publish(t, s.node, note("b", ""))
				synctest.Wait()
				s.requireEqual(t)
			})
		})
	}
}

func TestMirrorLeavesNoSubscription(t *testing.T) {
	for _, passive := range []bool{false, true} {
		inScene(t, func(t *testing.T, s scene) {
			subscriptions := func() []client.Subscription {
				all, err := s.node.Subscriptions(t.Context())
				require.NoError(t, err)
				return all
			}
			publish(t, s.node, note("a", ""))
			s.mirror.Passive = passive
			stop := follow(t, s.mirror)
			s.requireEqual(t)
			assert.Equal(t, passive, len(subscriptions()) == 0)
			stop()
			assert.Empty(t, subscriptions())
		})
	}
}

func TestMirrorRidesOutRefusals(t *testing.T) {
	inScene(t, func(t *testing.T, s scene) {
		var log strings.Builder
		s.mirror.Logger = slog.New(slog.NewTextHandler(&log, nil))
		stop := follow(t, s.mirror)
		require.NoError(t, s.node.Create(t.Context(), setting("access_model", "whitelist")))
		publish(t, s.node, note("a", ""))
		pass(time.Hour)
		require.NoError(t, s.node.SetAffiliation(t.Context(), jid(bob).Bare(), "member"))
		pass(2 * time.Minute)
		s.requireEqual(t)
		stop()
		failures := strings.Split(strings.TrimSpace(log.String()), "\n")
		assert.Contains(t, failures[0], wire.ItemNotFound.Error())
		assert.Contains(t, failures[len(failures)-1], wire.NotAllowed.Error())
		assert.Less(t, len(failures), 100, "it backs off")
	})
}

func TestMirrorRetriesASubscriptionThatCameTooEarly(t *testing.T) {
	inScene(t, func(t *testing.T, s scene) {
		s.traffic.sending = func(st wire.Stanza) {
			if st.Type == wire.TypeGet {
				tolerate(t, s.node.Create(t.Context()))
			}
		}
		follow(t, s.mirror)
		pass(time.Second)
		publish(t, s.node, note("a", ""))
		synctest.Wait()
		s.requireEqual(t)
	})
}

func TestRunEndsWithItsClient(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := pubsubtest.New(t, nil, seq.Extension())
		c := h.Client(bob)
		time.AfterFunc(time.Hour, c.Close)
		require.ErrorIs(t, seq.NewDiscoMirror(c.Node(h.Address, "")).Run(t.Context()), client.ErrClosed)
	})
}

// The items are older than the history, and every page is followed by as many
// removals as the history holds.
func TestPagedCompleteSetKeepsAheadOfTheHorizon(t *testing.T) {
	inScene(t, func(t *testing.T, s scene) {
		publish(t, s.node, notes(0, 100, strings.Repeat(".", 4000))...)
		next := 0
		churn := func(wire.Stanza) {
			for range 2 {
				require.NoError(t, s.node.Retract(t.Context(), strconv.Itoa(next), strconv.Itoa(99-next)))
				next++
			}
			publish(t, s.node, note(strconv.Itoa(next+1), "rewritten"))
		}
		churn(wire.Stanza{})
		churn(wire.Stanza{})
		s.traffic.sending = churn
		require.NoError(t, s.mirror.Sync(t.Context()))
		s.requireEqual(t)
		assert.InDelta(t, 8, s.traffic.requests.Load(), 2, "it took several pages, and never began again")
	}, tight)
}

func TestAFailedSyncShowsNothingAndIsResumed(t *testing.T) {
	inScene(t, func(t *testing.T, s scene) {
		publish(t, s.node, notes(0, 100, strings.Repeat(".", 4000))...)
		s.traffic.sending = func(wire.Stanza) {
			if s.traffic.requests.Load() == 10 {
				s.Stop()
			}
		}
		require.ErrorIs(t, s.mirror.Sync(t.Context()), wire.RemoteServerTimeout)
		assert.Zero(t, s.mirror.Len())
		s.restart()
		require.NoError(t, s.mirror.Sync(t.Context()))
		s.requireEqual(t)
		assert.Less(t, s.traffic.bytes.Load(), int64(100*4500))
	}, tight)
}

func TestMirrorOfAServiceWithoutTheExtension(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := pubsubtest.New(t, nil, tight)
		node := h.Client(alice).Node(h.Address, "log")
		publish(t, node, notes(0, 3, "")...)
		m := seq.NewMirror(h.Client(bob).Node(h.Address, "log"))
		stop := follow(t, m)
		publish(t, node, note("1", "new"))
		pass(time.Second)
		assert.Equal(t, fetchItems(t, node), mirroredItems(m))
		stop()

		publish(t, node, notes(0, 20, strings.Repeat(".", 4000))...)
		require.ErrorIs(t, m.Run(t.Context()), errors.ErrUnsupported)
		assert.Equal(t, 3, m.Len(), "a part is not taken for the whole")
	})
}

func TestLoadRefusesWhatItCannotTrust(t *testing.T) {
	inScene(t, func(t *testing.T, s scene) {
		publish(t, s.node, note("a", "line one\r\nline <two>"), note("b", ""))
		require.NoError(t, s.mirror.Sync(t.Context()))
		var saved bytes.Buffer
		require.NoError(t, s.mirror.Save(&saved))
		text := saved.String()

		for n := range len(text) - 1 {
			require.ErrorIs(t, s.mirror.Load(strings.NewReader(text[:n])), seq.ErrBadSave, "cut after %d bytes", n)
		}
		require.ErrorIs(t, s.mirror.Load(strings.NewReader(strings.Replace(text, "version='1'", "version='2'", 1))), seq.ErrBadSave)
		require.ErrorIs(t, s.mirror.Load(iotest.ErrReader(iotest.ErrTimeout)), iotest.ErrTimeout)
		s.requireEqual(t)

		phone := s.Client("bob@example.org/phone")
		require.ErrorIs(t, seq.NewMirror(s.node).Load(strings.NewReader(text)), seq.ErrBadSave, "another reader")
		require.ErrorIs(t, seq.NewMirror(phone.Node(s.Address, "other")).Load(strings.NewReader(text)), seq.ErrBadSave)
		require.ErrorIs(t, seq.NewDiscoMirror(phone.Node(s.Address, "log")).Load(strings.NewReader(text)), seq.ErrBadSave)
		resumed := seq.NewMirror(phone.Node(s.Address, "log"))
		require.NoError(t, resumed.Load(strings.NewReader(text)))
		assert.Equal(t, mirroredItems(s.mirror), mirroredItems(resumed))
		assert.Equal(t, s.mirror.Num(), resumed.Num())
	})
}

func FuzzLoad(f *testing.F) {
	c := pubsubtest.New(f, nil).Client(bob)
	f.Add(`<mirror` + ours + ` version='1' set='roster of bob@example.org' num='5' count='1'/>
		<item` + rosterNS + ` jid='a@example.org'><group>G</group></item>`)
	f.Fuzz(func(t *testing.T, text string) {
		m, again := seq.NewRosterMirror(c), seq.NewRosterMirror(c)
		if err := m.Load(strings.NewReader(text)); err != nil {
			require.ErrorIs(t, err, seq.ErrBadSave)
			return
		}
		var saved bytes.Buffer
		require.NoError(t, m.Save(&saved))
		require.NoError(t, again.Load(&saved))
		require.Equal(t, values(m), values(again))
	})
}

// scripted is a server that has only the XEP, and answers each request by a script.
type scripted struct {
	answer func(num string) []string // the children of the result's <query/>, then of each push's
	out    chan wire.Stanza
}

func (s scripted) Send(_ context.Context, st wire.Stanza) error {
	if !st.IsRequest() {
		return nil
	}
	for i, children := range s.answer(st.First().Child(seq.NS, "seq").Attr("num")) {
		reply := st.Result(wire.MustParse(`<query` + rosterNS + `>` + children + `</query>`))
		if i > 0 {
			reply.Type = wire.TypeSet
		}
		s.out <- reply
	}
	return nil
}

func (s scripted) Receive(ctx context.Context) (wire.Stanza, error) {
	select {
	case st := <-s.out:
		return st, nil
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}

func TestMirrorOfAServerWithOnlyTheXEP(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		num := func(n string) string { return `<seq xmlns='urn:xmpp:tmp:seq' num='` + n + `'/>` }
		script := map[string][]string{"0": {`<item jid='a.example'/>` + num("5")}}
		c, _ := metered(t, scripted{func(n string) []string { return script[n] }, make(chan wire.Stanza, 8)}, bob)
		m := seq.NewRosterMirror(c)
		require.NoError(t, m.Sync(t.Context()))

		script["5"] = []string{num("9"), `<item jid='b.example'/>` + num("9"), `<item jid='a.example' subscription='remove'/>` + num("7")}
		require.NoError(t, m.Sync(t.Context()))
		assert.Equal(t, []string{"b.example"}, ids(m), "the last push overtook the first")

		for from, reply := range map[string]string{"no address": `<item/>` + num("10"), "no progress": num("9") + `<more` + ours + `/>`} {
			script["9"] = []string{reply}
			require.ErrorIs(t, m.Sync(t.Context()), client.ErrBadReply, from)
		}

		script["9"], script["0"] = []string{num("12")}, []string{num("12")}
		require.NoError(t, m.Sync(t.Context()))
		assert.Empty(t, ids(m), "an emptied roster looks like a promise of pushes")
		assert.EqualValues(t, 12, m.Num())
	})
}

func TestABurstOfUnnumberedEventsIsFetchedOnce(t *testing.T) {
	inScene(t, func(t *testing.T, s scene) {
		s.Restart(pubsub.Extension{Name: "idle"})
		require.NoError(t, s.node.Create(t.Context()))
		follow(t, s.mirror)
		s.traffic.requests.Store(0)
		for _, it := range notes(0, 50, "") {
			publish(t, s.node, it)
		}
		pass(time.Second)
		s.requireEqual(t)
		assert.EqualValues(t, 1, s.traffic.requests.Load())
	})
}
