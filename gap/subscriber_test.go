package gap_test

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// tap watches a link: it notes the subscriber's requests and keeps the service's
// stanzas, and loses what lose picks.
type tap struct {
	mu       sync.Mutex
	requests []string
	pushes   []wire.Stanza
	lose     func(st wire.Stanza) bool
}

// tapped starts a reader on a topic that holds n=0, and takes its first image.
func (r *rig) tapped(lose func(wire.Stanza) bool) (*reader, *tap) {
	r.count(0, 0)
	link, tp := r.Link(bob), &tap{lose: lose}
	link.SetFaults(pubsubtest.Faults{Drop: 1, Only: tp.see})
	rd := r.read(link.Client())
	require.Equal(r.t, []string{"START image n=0"}, rd.after(0))
	tp.asked()
	return rd, tp
}

func (tp *tap) see(st wire.Stanza) bool {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	switch q, err := gap.DecodeQuery(st.First()); {
	case err != nil || !st.IsRequest():
	case len(q.Publishes) > 0:
		tp.pushes = append(tp.pushes, st)
	case len(q.LinkGaps) > 0:
		tp.requests = append(tp.requests, "link")
	case len(q.SourceGaps) > 0:
		tp.requests = append(tp.requests, "source")
	default:
		tp.requests = append(tp.requests, "image")
	}
	return tp.lose != nil && tp.lose(st)
}

func (tp *tap) asked() string {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	requests := tp.requests
	tp.requests = nil
	return strings.Join(requests, " ")
}

// first picks the first n stanzas that hold a text.
func first(n int, text string) func(wire.Stanza) bool {
	return func(st wire.Stanza) bool {
		if !strings.Contains(st.String(), text) {
			return false
		}
		n--
		return n >= 0
	}
}

// apart publishes n=from up to n=to, each in a stanza of its own.
func (r *rig) apart(from, to int) {
	for i := from; i <= to; i++ {
		r.count(i, i)
		synctest.Wait()
	}
}

func TestALostLastPublishIsFoundByHeartbeat(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		rd, tp := r.tapped(first(1, ">2</n>"))
		r.apart(1, 2)
		assert.Equal(t, counted(1, 1), rd.after(gap.DefaultHeartbeat-time.Millisecond))
		assert.Empty(t, tp.asked())
		assert.Equal(t, counted(2, 2), rd.after(100*time.Millisecond))
		assert.Equal(t, "link", tp.asked())
	})
}

func TestALatePublishCausesNoRepair(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		rd, tp := r.tapped(first(1, ">1</n>"))
		r.apart(1, 2)
		assert.Empty(t, rd.after(40*time.Millisecond))
		require.NoError(t, r.Service().Send(t.Context(), tp.pushes[1]))
		assert.Equal(t, counted(1, 2), rd.after(time.Second))
		assert.Empty(t, tp.asked())
	})
}

func TestLostRepairsAreRetriedAndThenStepDown(t *testing.T) {
	for lost, want := range map[int]string{2: "link link link", 100: "link link link link source"} {
		inBubble(t, func(t *testing.T, r *rig) {
			publish, repair := first(1, ">1</n>"), first(lost, "linkfrom")
			rd, tp := r.tapped(func(st wire.Stanza) bool { return publish(st) || repair(st) })
			r.apart(1, 2)
			assert.Equal(t, counted(1, 2), rd.after(3*time.Second))
			assert.Equal(t, want, tp.asked())
		})
	}
}

func TestSteppingDownEndsInAnImage(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		rd, tp := r.tapped(first(1, ">1</n>"))
		r.configure(wire.IntField(gap.FieldJournal, 2))
		r.apart(1, 5)
		assert.Equal(t, []string{"RESET image n=5"}, rd.after(time.Second))
		assert.Equal(t, "link source image", tp.asked())
		r.count(6, 6)
		assert.Equal(t, counted(6, 6), rd.after(0))
	})
}

func TestARestartIsReportedAndLosesNothing(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		r := newRig(t, store)
		rd, tp := r.tapped(nil)
		r.Stop()
		assert.Equal(t, []string{"OVERDUE"}, rd.after(time.Minute))
		r.Restart(gap.Extension(gap.WithLinkBits(4)))
		r.count(1, 40)
		assert.Equal(t, append([]string{"RESTORED"}, counted(1, 40)...), rd.after(time.Minute))
		assert.Equal(t, "source", tp.asked())
	})
}

func TestStanzasOfAnEarlierLinkAndALateZeroAreIgnored(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		rd, tp := r.tapped(nil)
		r.apart(1, 3)
		r.Restart()
		r.count(4, 4)
		rd.after(11 * time.Second)
		r.apart(5, 5)
		require.Equal(t, counted(5, 5), rd.after(0))
		tp.asked()
		require.NoError(t, r.Service().Send(t.Context(), tp.pushes...))
		r.apart(6, 8)
		assert.Equal(t, counted(6, 8), rd.after(time.Minute))
		assert.Empty(t, tp.asked())
	})
}

// A stanza that is a whole lap late takes the number of a publish that is yet to come.
func TestAStanzaThatIsALapLateCostsOnlyARepair(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		rd, tp := r.tapped(nil)
		for i := 1; i <= 15; i++ {
			r.count(i, i)
			time.Sleep(time.Second)
		}
		require.NoError(t, r.Service().Send(t.Context(), tp.pushes[1]))
		assert.Equal(t, counted(1, 15), rd.after(0))
		r.count(16, 16)
		assert.Empty(t, rd.after(time.Second))
		assert.Equal(t, counted(16, 16), rd.after(gap.DefaultHeartbeat))
	}, gap.WithLinkBits(4))
}

func TestReconnectingRepairsAtOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		link := r.Link(bob)
		rd := r.read(link.Client())
		link.Disconnect()
		r.count(1, 3)
		link.Reconnect()
		assert.Equal(t, append([]string{"START image n=0"}, counted(1, 3)...), rd.after(0))
	})
}

func TestResumingFromASavedCheckpoint(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.send(update("a=1"))
		s := r.subscriber(r.Client(bob))
		read(t, s).stop()
		saved, err := json.Marshal(s.Checkpoints)
		require.NoError(t, err)
		r.count(1, 2)

		s = r.subscriber(r.Client(carol))
		require.NoError(t, json.Unmarshal(saved, &s.Checkpoints))
		rd := read(t, s)
		assert.Equal(t, counted(1, 2), rd.after(0))
		assert.Equal(t, "a=1 n=2", rd.current())
	})
}

func TestASlowApplicationLosesNothingPastItsBuffers(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		s := r.subscriber(r.Client(bob))
		s.Buffer = 4
		var got []string
		for e, err := range s.Events(t.Context()) {
			require.NoError(t, err)
			if e.Kind == gap.Started {
				r.apart(1, 200)
				time.Sleep(time.Minute)
			} else if got = append(got, describe(e.Publish)); len(got) == 200 {
				break
			}
		}
		assert.Equal(t, counted(1, 200), got)
	})
}

func TestOnlyTheTopicWhoseHistoryIsGoneIsReset(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		other := func(p gap.Publish) gap.Publish { p.Topic = "rates"; return p }
		r.send(update("n=0"), other(update("m=0")))
		r.configure(wire.IntField(gap.FieldJournal, 1))
		s := r.subscriber(r.Client(bob))
		s.Topics = append(s.Topics, "rates")
		rd := read(t, s)
		rd.stop()
		r.send(update("n=1"), update("n=2"), other(update("m=1")), other(update("m=2")))
		assert.Equal(t, []string{"update m=1", "update m=2", "RESET image n=2"}, read(t, s).after(0))
	})
}

func TestRefusalsEndTheLoop(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		require.ErrorIs(t, r.read(r.Client(bob+"0")).err, wire.ItemNotFound)

		patient := r.subscriber(r.Client(carol))
		patient.Await = true
		waiting := read(t, patient)
		r.count(0, 0)
		assert.Equal(t, []string{"START image n=0"}, waiting.after(time.Second))

		rd := r.read(r.Client(bob))
		require.NoError(t, r.owner.SetAffiliation(t.Context(), wire.MustParseJID(bob).Bare(), client.Outcast))
		r.count(1, 1)
		assert.Equal(t, []string{"START image n=0", "DROPPED drop"}, rd.after(0))
		require.ErrorIs(t, rd.err, wire.Forbidden)

		require.NoError(t, r.owner.Delete(t.Context()))
		assert.Equal(t, []string{"update n=1", "DROPPED drop"}, waiting.after(time.Second))
		r.count(7, 7)
		assert.Equal(t, []string{"RESET image n=7"}, waiting.after(5*time.Second))

		r.Restart(pubsub.Extension{Name: "none"})
		assert.ErrorIs(t, r.read(r.Client(bob+"1")).err, errors.ErrUnsupported)
	})
}

func TestTheLoopEndsWithItsContextOrClient(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		c := r.Client(bob)
		cancelled, closed := r.read(r.Client(carol)), r.read(c)
		cancelled.stop()
		c.Close()
		synctest.Wait()
		require.ErrorIs(t, cancelled.err, context.Canceled)
		assert.ErrorIs(t, closed.err, client.ErrClosed)
	})
}

func TestRefreshCycle(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		rd, _ := r.tapped(nil)
		wired := r.raw(carol)
		require.NoError(t, wired.subscribe(topic))
		r.count(1, 1)
		assert.Equal(t, counted(1, 1), rd.after(4*time.Second), "a refresh is no event")
		assert.Equal(t, []string{"0 image n=0", "1 update n=1", "2 image n=1", "3 image n=1"}, wired.lines())
		assert.Empty(t, rd.after(time.Minute))

		r.Stop()
		assert.Equal(t, []string{"DROPPED drop"}, rd.after(6*time.Second))
		assert.Empty(t, rd.current())
		r.Restart()
		assert.Contains(t, rd.after(time.Minute), "RESET image n=1")
	}, gap.WithRefresh(2*time.Second))
}

func TestATopicThatLeavesABusyLinkIsNoticed(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		busy := gap.Publish{Topic: "busy"}
		r.send(update("n=0"), busy)
		s := r.subscriber(r.Client(bob))
		s.Topics = append(s.Topics, busy.Topic)
		rd := read(t, s)
		require.NoError(t, r.Service().Update(t.Context(), pubsub.NodeKey{Service: r.Address, Node: topic}, func(tx *pubsub.Tx) error {
			return errors.Join(
				tx.Change(&pubsub.Change{Kind: pubsub.Affiliate, Entity: wire.MustParseJID(bob).Bare(), Affiliation: pubsub.Outcast}),
				tx.Change(&pubsub.Change{Kind: pubsub.Purge}),
				tx.Node(busy.Topic).Change(&pubsub.Change{Kind: pubsub.Purge}))
		}))
		for range 20 {
			rd.after(time.Second)
			r.send(busy)
		}
		rd.after(0)
		assert.ErrorIs(t, rd.err, wire.Forbidden)
	})
}

func TestAnImageMayTakeLongerThanAHeartbeat(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.large(30)
		rd := r.read(r.Client(bob))
		assert.Len(t, rd.after(time.Minute), 1)
		assert.Len(t, strings.Fields(rd.current()), 30)
	}, gap.WithLimits(gap.Limits{RepairRate: 40}))
}

// The subscriber reconnects before it misses a heartbeat, so it has no cause to think
// that link numbers now wrap sooner.
func TestALinkThatBringsNothingNewIsOverdue(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		link := r.Link(bob)
		rd := r.read(link.Client())
		link.Disconnect()
		r.Restart(gap.Extension(gap.WithLinkBits(4)))
		link.Reconnect()
		r.count(1, 30)
		assert.Subset(t, rd.after(time.Minute), counted(1, 30))
	})
}
