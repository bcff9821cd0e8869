package gap_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// lagging is a store whose views can be held up.
type lagging struct {
	pubsub.Store
	until atomic.Pointer[chan struct{}]
}

func (s *lagging) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	if until := s.until.Load(); until != nil {
		<-*until
	}
	return s.Store.View(ctx, fn)
}

// newLaggingRig also returns a function that makes writes while no link gets a turn, so
// that to the links they are one write.
func newLaggingRig(t *testing.T, store pubsub.Store, opts ...gap.Option) (*rig, func(writes func())) {
	if store == nil {
		store = memory.New()
	}
	s := &lagging{Store: store}
	return newRig(t, s, opts...), func(writes func()) {
		synctest.Wait()
		until := make(chan struct{})
		s.until.Store(&until)
		defer close(until)
		writes()
	}
}

func (r *rig) delete() {
	r.t.Helper()
	require.NoError(r.t, r.owner.Delete(r.t.Context()))
}

func TestALinkSendsATopicsLastPublishesBeforeItsDrop(t *testing.T) {
	for name, end := range map[string]func(*rig){
		"deleted":    (*rig).delete,
		"made again": func(r *rig) { r.delete(); r.count(9, 9) },
		"twice":      func(r *rig) { r.delete(); r.count(9, 9); r.delete() },
		"no topic":   func(r *rig) { r.configure(wire.IntField(gap.FieldJournal, 0)) },
		"a topic again": func(r *rig) {
			r.configure(wire.IntField(gap.FieldJournal, 0))
			r.configure(wire.IntField(gap.FieldJournal, 5))
			r.configure(wire.IntField(gap.FieldJournal, 0))
		},
	} {
		t.Run(name, func(t *testing.T) {
			teststore.Each(t, func(t *testing.T, store pubsub.Store) {
				r, lag := newLaggingRig(t, store)
				r.count(0, 0)
				wired := r.raw(bob)
				require.NoError(t, wired.subscribe(topic))
				lag(func() {
					r.count(1, 1)
					require.NoError(t, r.owner.Purge(t.Context()))
					r.count(2, 2)
					end(r)
				})
				assert.Equal(t, []string{"0 image n=0", "1 update n=1", "2 drop", "3 update n=2", "4 drop"}, wired.lines())
				time.Sleep(time.Minute)
				assert.Empty(t, wired.lines())
			})
		})
	}
}

func TestAPublishAndTheDeletionInOneTransaction(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		local := newRig(t, nil)
		relay := gap.Relay{Upstream: *r.subscriber(r.Client(carol)), Service: local.Service(), Address: local.Address}
		relay.Upstream.Await = true
		background(t, func(ctx context.Context) { assert.ErrorIs(t, relay.Run(ctx), context.Canceled) })
		rd := r.read(r.Client(bob))
		behind := local.read(local.Client(bob))
		require.NoError(t, r.Service().Update(t.Context(), pubsub.NodeKey{Service: r.Address, Node: topic}, func(tx *pubsub.Tx) error {
			if err := tx.Change(&pubsub.Change{Kind: pubsub.Publish, Items: []pubsub.Item{{ID: "n", Payload: update("n=1").Fields[0].Payload.Raw()}}}); err != nil {
				return err
			}
			return tx.Change(&pubsub.Change{Kind: pubsub.Delete})
		}))
		assert.Equal(t, []string{"START image n=0", "update n=1", "DROPPED drop"}, rd.after(0))
		assert.Equal(t, []string{"START image n=0", "update n=1", "drop"}, behind.after(0))
	})
}

func TestALinkThatHasSentNothingYetSendsItsImageToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, lag := newLaggingRig(t, nil)
		r.count(0, 0)
		wired := r.raw(bob)
		lag(func() {
			require.NoError(t, wired.subscribe(topic))
			r.count(1, 1)
			r.delete()
		})
		assert.Equal(t, []string{"0 image n=0", "1 update n=1", "2 drop"}, wired.lines())
	})
}

func TestASlowLinkSendsTheEndOfATopicOverSeveralTurns(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		rd := r.read(r.Client(bob))
		r.count(1, 25)
		r.delete()
		early := rd.after(0)
		require.Less(t, len(early), 10)
		assert.Equal(t, append(counted(1, 25), "DROPPED drop"), append(early, rd.after(time.Minute)...)[1:])
	}, gap.WithLinkBits(4))
}

func TestTheEndOfATopicGoesOnlyToThoseWhoMayHaveIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, lag := newLaggingRig(t, nil)
		r.send(update("a=0"))
		r.configure(rules(gap.FieldDeny, "gold bob@example.org"))
		const outcast, readmitted = "dave@example.org/a", "erin@example.org/a"
		links := map[string]*raw{}
		for _, jid := range []string{bob, carol, outcast, readmitted} {
			links[jid] = r.raw(jid)
			require.NoError(t, links[jid].subscribe(topic))
		}
		lag(func() {
			r.affiliate(outcast, client.Outcast)
			r.affiliate(readmitted, client.Outcast)
			r.send(sealed("gold", update("b=1")), update("c=1"), sealed("gold", update("a=1")))
			r.affiliate(readmitted, client.Member)
			r.delete()
		})
		assert.Equal(t, []string{"1 update c=1", "2 update -a", "3 drop"}, links[bob].lines()[1:])
		assert.Equal(t, []string{"1 update b=1", "2 update c=1", "3 update a=1", "4 drop"}, links[carol].lines()[1:])
		assert.Equal(t, []string{"1 drop"}, links[outcast].lines()[1:])
		assert.Equal(t, []string{"1 drop"}, links[readmitted].lines()[1:])
	})
}

func TestRulesThatComeWithTheEndOfATopicOpenNothingOfItsPast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, lag := newLaggingRig(t, nil)
		r.count(0, 0)
		r.configure(rules(gap.FieldDeny, "gold *"))
		wired := r.raw(bob)
		require.NoError(t, wired.subscribe(topic))
		lag(func() {
			r.send(sealed("gold", update("n=secret")), update("n=1"))
			r.configure(rules(gap.FieldDeny), wire.IntField(gap.FieldJournal, 0))
		})
		assert.Equal(t, []string{"0 image n=0", "1 drop"}, wired.lines())
	})
}

func TestAnOldLinkAtAnotherInstanceGetsTheEndOfATopic(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memory.New() // which gives no hints, so the link looks at its next heartbeat
		a, b := newRig(t, store), newRig(t, store)
		b.count(0, 0)
		rd := a.read(a.Client(bob))
		rd.after(5*time.Hour + time.Second)
		b.count(1, 2)
		b.delete()
		assert.Equal(t, append(counted(1, 2), "DROPPED drop"), rd.after(gap.DefaultHeartbeat))
	})
}

func TestNothingOfAnEndedTopicStaysInTheStore(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		inRoot := func(spaces ...string) (all string) {
			require.NoError(t, r.Service().View(t.Context(), pubsub.NodeKey{Service: r.Address}, func(root *pubsub.Tx) error {
				for _, space := range spaces {
					for key, value := range root.Space(space).Scan(pubsub.RecordQuery{}) {
						all += key + value
					}
				}
				return nil
			}))
			return all
		}
		r.send(update("n=secret"))
		r.delete()
		assert.Empty(t, inRoot("gap.remains"), "nobody followed it")

		r.send(update("n=secret"))
		rd := r.read(r.Client(bob))
		r.delete()
		require.Contains(t, inRoot("gap.remains"), "secret")
		rd.after(11 * time.Second)
		assert.Empty(t, inRoot("gap.remains", "gap.ended", "gap.expiry", "gap.roll"))

		r.count(0, 0)
		require.NoError(t, r.raw(bob).subscribe(topic))
		r.Restart() // which strikes nobody off
		require.Contains(t, inRoot("gap.roll"), "bob")
		rd.after(2 * time.Hour)
		assert.Empty(t, inRoot("gap.roll"))
	})
}

func TestARelayThatLosesItsAccessEmptiesItsCopyAndSaysWhy(t *testing.T) {
	inBubble(t, func(t *testing.T, origin *rig) {
		origin.count(0, 0)
		local, ended := newRig(t, nil), make(chan error, 1)
		relay := gap.Relay{Upstream: *origin.subscriber(origin.Client(carol)), Service: local.Service(), Address: local.Address}
		background(t, func(ctx context.Context) { ended <- relay.Run(ctx) })
		synctest.Wait()
		rd := local.read(local.Client(bob))
		origin.model(pubsub.AccessWhitelist)
		require.ErrorIs(t, <-ended, wire.NotAllowed)
		assert.Equal(t, "START image n=0, drop", strings.Join(rd.after(0), ", "))

		origin.affiliate(carol, client.Member)
		background(t, func(ctx context.Context) { ended <- relay.Run(ctx) })
		assert.Equal(t, []string{"RESET image n=0"}, rd.after(time.Second))
	})
}
