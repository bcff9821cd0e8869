package gap_test

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func bare(jid string) wire.JID { return wire.MustParseJID(jid).Bare() }

func (r *rig) affiliate(jid string, a client.Affiliation) {
	r.t.Helper()
	require.NoError(r.t, r.owner.SetAffiliation(r.t.Context(), bare(jid), a))
}

func (r *rig) model(m pubsub.AccessModel) {
	r.t.Helper()
	r.configure(wire.TextField("pubsub#access_model", string(m)))
}

// draft publishes a secret and takes it back.
func (r *rig) draft() {
	r.t.Helper()
	r.send(update("draft=secret"))
	require.NoError(r.t, r.owner.Retract(r.t.Context(), "draft"))
}

// part asks for a snapshot from a place of its own making.
func (r *raw) part(revision uint64) string {
	r.t.Helper()
	q := gap.Query{Publishes: []gap.Publish{{Topic: topic, Type: gap.TypeSnapshot, Part: fmt.Sprintf("%d-%d", revision, revision)}}}
	reply, err := r.client.Do(r.t.Context(), wire.Stanza{Type: wire.TypeGet, To: r.Address, Payload: []wire.Content{q.Element()}})
	require.NoError(r.t, err)
	q, err = gap.DecodeQuery(reply.First())
	require.NoError(r.t, err)
	return describe(q.Publishes[0])
}

// admissions are the ways to keep bob out of a topic and to let him in.
var admissions = map[string]struct{ out, in func(*rig) }{
	"an opened node": {func(r *rig) { r.model(pubsub.AccessWhitelist) }, func(r *rig) { r.model(pubsub.AccessOpen) }},
	"a new member":   {func(r *rig) { r.model(pubsub.AccessWhitelist) }, func(r *rig) { r.affiliate(bob, client.Member) }},
	"an outcast":     {func(r *rig) { r.affiliate(bob, client.Outcast) }, func(r *rig) { r.affiliate(bob, client.Member) }},
	"an approval": {
		func(r *rig) { r.model(pubsub.AccessAuthorize) },
		func(r *rig) {
			require.NoError(r.t, r.owner.SetSubscription(r.t.Context(), bare(bob), client.Subscribed))
		},
	},
}

func TestWhoIsLetInLearnsNothingOfBeforeAndCostsOthersNothing(t *testing.T) {
	for name, access := range admissions {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, lag := newLaggingRig(t, nil)
				start := r.send(update("n=0"))
				r.affiliate(carol, client.Member)
				member, wired, late := r.read(r.Client(carol)), r.raw(bob), r.raw(bob+"2")
				require.NoError(t, wired.subscribe(topic))
				r.count(1, 1)
				require.Len(t, wired.lines(), 2)

				lag(func() { // so the link never finds bob without access
					access.out(r)
					r.draft()
					access.in(r)
					r.count(2, 2)
				})
				assert.Equal(t, []string{"2 image n=2"}, wired.lines())
				for _, err := range []error{wired.repair(0, 0), wired.repair(1, 1), late.resume(start), late.resume(start + 2)} {
					require.ErrorIs(t, err, wire.ItemNotFound)
				}
				assert.Equal(t, "image n=2", late.part(start))
				require.NoError(t, late.resume(start+3))
				assert.Equal(t, []string{"0 update n=2"}, late.lines())

				assert.Equal(t, []string{"update n=1", "update draft=secret", "update -draft", "update n=2"}, member.after(0)[1:])
				assert.NoError(t, r.raw(carol+"2").resume(start))
			})
		})
	}
}

// roster has bob as everybody's contact, or nobody.
type roster struct{ atomic.Bool }

func (r *roster) Contacts(context.Context, wire.JID) ([]pubsub.Contact, error) {
	if r.Load() {
		return []pubsub.Contact{{JID: bare(bob)}}, nil
	}
	return nil, nil
}

func TestAContactIsRepairedOnlyAsFarAsItsLinkHasSeenItsAccess(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		var contacts roster
		r.Restart(gap.Extension(), pubsub.WithRosters(&contacts))
		start := r.send(update("n=0"))
		r.model(pubsub.AccessPresence)
		r.draft()
		contacts.Store(true)
		wired := r.raw(bob)
		require.ErrorIs(t, wired.resume(start), wire.ItemNotFound)
		assert.Equal(t, "image n=0", wired.part(start))

		require.NoError(t, wired.subscribe(topic))
		r.count(1, 1)
		assert.Equal(t, []string{"0 image n=0", "1 update n=1"}, wired.lines())
		require.ErrorIs(t, wired.resume(start), wire.ItemNotFound)
		require.NoError(t, wired.repair(1, 1))
		require.NoError(t, wired.resume(start+2))
		assert.ElementsMatch(t, []string{"1 update n=1", "2 update n=1"}, wired.lines())

		contacts.Store(false)
		r.draft()
		assert.Equal(t, []string{"3 drop"}, wired.lines())
		contacts.Store(true)
		assert.ErrorIs(t, wired.resume(start+3), wire.ItemNotFound)
	})
}

func TestAContactsLargeImageOutlastsRemovals(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		var contacts roster
		contacts.Store(true)
		r.Restart(gap.Extension(gap.WithLimits(gap.Limits{RepairRate: 200})), pubsub.WithRosters(&contacts))
		r.large(30)
		r.model(pubsub.AccessPresence)
		rd := r.read(r.Client(bob))
		for range 30 {
			r.draft()
			time.Sleep(time.Second / 2)
		}
		assert.Equal(t, stored(t, r.owner), rd.current())
	})
}

func TestRulesThatAreOnlyWrittenDifferentlyResetNobody(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.count(0, 0)
		rd := r.read(r.Client(bob))
		r.configure(rules(gap.FieldGrant, "gold example.org", "*  *"))
		r.configure(rules(gap.FieldGrant, "*   *"), rules(gap.FieldDeny, " "))
		assert.Len(t, rd.after(time.Second), 1)
		assert.False(t, r.traits().Filtered)

		r.configure(rules(gap.FieldDeny, "gold a@example.org", "gold b@example.org"))
		assert.Equal(t, []string{"RESET image n=0"}, rd.after(time.Second))
		r.configure(rules(gap.FieldDeny, "gold b@example.org", "gold A@example.org", "gold b@example.org"))
		assert.Empty(t, rd.after(time.Second))
	})
}

func TestARestartUnderOtherRulesResetsSubscribers(t *testing.T) {
	scheme := func(name string, allows bool) pubsub.Extension {
		return gap.Extension(gap.WithScheme(gap.Scheme{Name: name, Allows: func(*pubsub.Tx, wire.JID, string) bool { return allows }}))
	}
	inBubble(t, func(t *testing.T, r *rig) {
		r.send(update("a=1"), sealed("gold", update("b=1")))
		s := r.subscriber(r.Client(bob))
		read(t, s).stop()
		restart := func(opts ...pubsub.Option) string {
			r.Restart(opts...)
			rd := read(t, s)
			defer rd.stop()
			return strings.Join(rd.after(time.Second), ", ")
		}
		assert.Equal(t, "RESET image a=1", restart(scheme("", false)))
		assert.Empty(t, restart(scheme("", false)))
		assert.Equal(t, "RESET image a=1 b=1", restart(scheme("generous", true)))
		assert.Equal(t, "RESET image", restart(scheme("generous", true), ownItemsOnly))
		assert.Equal(t, "RESET image a=1 b=1", restart(gap.Extension()))
	})
}

// ownItemsOnly is an extension that hides by publisher, and knows nothing of tokens.
var ownItemsOnly = pubsub.Extension{
	Name:    "own",
	Traits:  func(*pubsub.Tx) pubsub.Traits { return pubsub.Traits{Filtered: true} },
	Visible: func(_ *pubsub.Tx, viewer wire.JID, it pubsub.Item) bool { return it.Publisher == viewer.Bare() },
}

func TestLinksFollowAnotherExtensionsRules(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.Restart(gap.Extension(), ownItemsOnly)
		r.send(update("first=1"))
		r.affiliate(bob, client.Publisher)
		c := r.Client(bob)
		rd := r.read(c)
		_, err := gap.Send(t.Context(), c.Node(r.Address, topic), update("a=1 b=1 c=1"))
		require.NoError(t, err)
		r.send(update("a=2 other=1"))
		require.NoError(t, r.owner.Retract(t.Context(), "other"))
		r.configure(wire.IntField("pubsub#max_items", 2))
		r.send(pub(gap.TypeImage, "last=1"))
		assert.Equal(t, []string{"START image", "update a=1 b=1 c=1", "update -a", "update -b", "image"}, rd.after(0))
	})
}

// Two worlds differ in the ids, tokens and sizes of what bob may not see.
func TestWhatIsHiddenShapesNothingThatIsSent(t *testing.T) {
	world := func(id, token string, size int) (seen []string) {
		inBubble(t, func(t *testing.T, r *rig) {
			r.Restart(gap.Extension(gap.WithLimits(gap.Limits{RepairRate: 200})), pubsub.WithLimits(pubsub.Limits{PayloadSize: 64 << 10, ResultSize: 96 << 10}))
			r.count(0, 0)
			r.affiliate(bob, client.Publisher)
			r.configure(rules(gap.FieldDeny, token+" bob@example.org"))
			start := r.send(update("n=1"))
			for i := range 10 {
				r.send(sealed(token, update(fmt.Sprintf("%s%d=%s", id, i, strings.Repeat("x", size)))))
				r.send(update(fmt.Sprintf("f%d=%s", i, strings.Repeat("y", 10<<10))))
			}
			wired, began := r.raw(bob), time.Now()
			node, long := wired.client.Node(r.Address, topic), regexp.MustCompile("y{9,}")
			note := func(what any) {
				seen = append(seen, long.ReplaceAllString(fmt.Sprint(time.Since(began), " ", what), "y"))
			}
			for _, request := range []func() error{
				func() error { return wired.resume(start) },
				func() error { return wired.subscribe(topic) },
				func() error { _, err := gap.Snapshot(t.Context(), node); return err },
				func() error { _, err := gap.Send(t.Context(), node, pub(gap.TypeImage, "n=2")); return err },
				func() error { _, err := gap.Send(t.Context(), node, pub(gap.TypeDrop, "")); return err },
			} {
				note(request())
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				for st, err := wired.listener.Next(ctx); !errors.Is(err, context.DeadlineExceeded); st, err = wired.listener.Next(ctx) {
					note(st)
				}
				cancel()
			}
		})
		return seen
	}
	small := world("a", "t", 1)
	assert.Equal(t, small, world("another", "platinum", 60<<10))
	assert.Contains(t, strings.Join(small, ""), "next=", "the image has parts")
}

func TestALossOfAccessIsNotForgottenWhileTheDropWaits(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		var contacts roster
		contacts.Store(true)
		r.Restart(gap.Extension(gap.WithLinkBits(4)), pubsub.WithRosters(&contacts))
		start := r.send(update("n=0"))
		r.model(pubsub.AccessPresence)
		wired := r.raw(bob)
		require.NoError(t, wired.subscribe(topic))
		synctest.Wait()
		r.count(1, 5) // which uses up the link's numbers for now
		synctest.Wait()
		contacts.Store(false)
		r.draft()
		synctest.Wait()
		contacts.Store(true)
		require.ErrorIs(t, wired.resume(start), wire.ItemNotFound)
		time.Sleep(time.Minute)
		assert.Equal(t, []string{"0 image n=0", "1 update n=1", "2 drop"}, wired.lines())
	})
}
