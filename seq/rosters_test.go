package seq_test

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

func rosterGet(query string) wire.Stanza {
	return wire.Stanza{Kind: wire.IQ, Type: wire.TypeGet, ID: "1", From: jid(bob), Payload: []wire.Content{wire.MustParse(query)}}
}

func TestAnswerRoster(t *testing.T) {
	roster := newLogSet[seq.RosterItem]()
	write := func(item seq.RosterItem, removed bool) { roster.write(item.JID.String(), item, removed) }
	for i := range 20 {
		write(contact(i), false)
	}
	write(contact(1), false) // 22, which 24 supersedes
	write(contact(0), true)
	write(seq.RosterItem{JID: contact(1).JID, To: true, From: true}, false)

	// describe gives a query's items, ver and num.
	describe := func(query *wire.Element) string {
		if query == nil {
			return "empty"
		}
		items := 0
		for range query.All(seq.NSRoster, "item") {
			items++
		}
		return strconv.Itoa(items) + " ver=" + query.Attr("ver") + " num=" + query.Child(seq.NS, "seq").Attr("num")
	}
	const get = `<query` + rosterNS
	num := func(n string) string { return `><seq xmlns='urn:xmpp:tmp:seq' num='` + n + `'/></query>` }
	for request, want := range map[string][]string{
		get + `/>`:                    {"19 ver= num="},
		get + num("0"):                {"19 ver= num=24"},
		get + num("24"):               {"empty"},
		get + num("25"):               {"19 ver= num=24"},
		get + num("21"):               {"0 ver= num=24", "1 ver= num=23", "1 ver= num=24"},
		get + num("10"):               {"19 ver= num=24"},
		get + ` ver=''/>`:             {"19 ver=24 num="},
		get + ` ver='v7'/>`:           {"19 ver=24 num="},
		get + ` ver='24'/>`:           {"empty"},
		get + ` ver='21'/>`:           {"empty", "1 ver=23 num=", "1 ver=24 num="},
		get + ` ver='24'` + num("23"): {"0 ver= num=24", "1 ver=24 num=24"},

		get + num("2400000000000000000005"): {"19 ver= num=24"},
	} {
		stanzas, _, err := seq.AnswerRoster(rosterGet(request), roster)
		require.NoError(t, err)
		var got []string
		for _, st := range stanzas {
			got = append(got, describe(st.First()))
		}
		assert.Equal(t, want, got, request)
	}
	for _, request := range []string{get + num("many"), `<query xmlns='urn:example:other'/>`} {
		_, _, err := seq.AnswerRoster(rosterGet(request), roster)
		require.ErrorIs(t, err, wire.BadRequest)
	}
}

func TestRosterPushesLeaveInOrder(t *testing.T) {
	var sent []wire.Stanza // Rosters calls send for one account at a time
	rosters := seq.NewRosters(func(st wire.Stanza) { sent = append(sent, st) })
	rosters.Use(pubsubtest.New(t, nil).Service())
	require.NoError(t, rosters.Answer(t.Context(), rosterGet(`<query`+rosterNS+`>`+seqFive+`</query>`)))
	var writers errgroup.Group
	for i := range 50 {
		writers.Go(func() error {
			_, err := rosters.Update(t.Context(), jid(bob), contact(i).JID, func(s *seq.RosterState) { s.Listed = true })
			return err
		})
	}
	require.NoError(t, writers.Wait())

	require.Len(t, sent, 51)
	result, err := seq.DecodeRosterResult(sent[0].First())
	require.NoError(t, err)
	assert.Equal(t, seq.Complete, result.Kind)
	at := result.Position.Num
	for _, st := range sent[1:] {
		push, err := seq.DecodeRosterPush(st.First())
		require.NoError(t, err)
		require.Equal(t, at, push.Since)
		require.Greater(t, push.Num, at)
		at = push.Num
	}

	rosters.Leave(jid(bob))
	_, err = rosters.Update(t.Context(), jid(bob), contact(0).JID, func(s *seq.RosterState) { s.Listed = false })
	require.NoError(t, err)
	assert.Len(t, sent, 51)
}

func TestRosterStates(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHost(t, teststore.Open(t, "sqlite"))
		account, friend, stranger := jid(bob).Bare(), contact(1), contact(2).JID
		friend.From, friend.Approved = true, true
		c, _, traffic := h.connect(bob)
		m := seq.NewRosterMirror(c)
		follow(t, m)
		h.list(bob, friend)
		synctest.Wait()
		num := m.Num()

		h.list(bob, friend)
		for _, j := range []wire.JID{friend.JID, stranger} {
			before, err := h.rosters.Update(t.Context(), account, j, func(s *seq.RosterState) { s.Requested = true })
			require.NoError(t, err)
			assert.Equal(t, j == friend.JID, before.Listed)
		}
		synctest.Wait()
		assert.Equal(t, num, m.Num(), "what clients cannot see takes no number")
		assert.Equal(t, []seq.RosterItem{friend}, values(m))
		assert.EqualValues(t, 1, traffic.requests.Load(), "pushes alone kept the mirror")

		h.restart()
		states, err := h.rosters.States(t.Context(), account)
		require.NoError(t, err)
		assert.Equal(t, []seq.RosterState{
			{RosterItem: friend, Listed: true, Requested: true},
			{RosterItem: seq.RosterItem{JID: stranger}, Requested: true},
		}, states)
		contacts, err := h.rosters.Contacts(t.Context(), account)
		require.NoError(t, err)
		assert.Equal(t, []pubsub.Contact{{JID: friend.JID, Groups: friend.Groups}}, contacts)

		require.NoError(t, h.rosters.Delete(t.Context(), account))
		require.NoError(t, h.rosters.Delete(t.Context(), account))
		require.NoError(t, m.Sync(t.Context()))
		assert.Zero(t, m.Len())
		contacts, err = h.rosters.Contacts(t.Context(), account)
		require.NoError(t, err)
		assert.Empty(t, contacts)
	})
}

func TestNoStanzaReachesAStoredRoster(t *testing.T) {
	h := newHost(t, nil)
	h.list(bob, contact(1))
	c := h.Client(bob)
	_, err := c.Node(jid("bob@example.org/roster"), "roster").Entries(t.Context(), nil)
	require.ErrorIs(t, err, wire.ServiceUnavailable)
	assert.Empty(t, fetchEntries(t, c.Node(wire.JID{}, "")))
}

func TestAFullRosterRefusesAndLosesNobody(t *testing.T) {
	h := newHost(t, nil, pubsub.WithLimits(pubsub.Limits{ItemsPerNode: 2}))
	h.list(bob, contact(1))
	h.list(bob, contact(2))
	_, err := h.rosters.Update(t.Context(), jid(bob), contact(3).JID, func(s *seq.RosterState) { s.Listed, s.Requested = true, true })
	require.ErrorIs(t, err, wire.Conflict)
	states, err := h.rosters.States(t.Context(), jid(bob))
	require.NoError(t, err)
	assert.Equal(t, []seq.RosterState{{RosterItem: contact(1), Listed: true}, {RosterItem: contact(2), Listed: true}}, states)
}

func TestSyncKnowsWhenInterimPushesHaveEnded(t *testing.T) {
	isPush := func(st wire.Stanza) bool { return st.Type == wire.TypeSet }
	for name, tt := range map[string]struct {
		faults   pubsubtest.Faults
		requests int64
		within   time.Duration
	}{
		"in order":  {requests: 1},
		"reordered": {pubsubtest.Faults{Reorder: 0.8, Duplicate: 0.3}, 1, 20 * time.Millisecond},
		"lost":      {pubsubtest.Faults{Drop: 1, Only: isPush}, 3, 10 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				h := newHost(t, nil)
				for i := range 100 {
					h.list(bob, contact(i))
				}
				c, link, traffic := h.connect(bob)
				m := seq.NewRosterMirror(c)
				require.NoError(t, m.Sync(t.Context()))
				h.rosters.Leave(jid(bob))
				for i := range 10 {
					h.unlist(bob, contact(i).JID)
				}

				link.SetFaults(tt.faults)
				traffic.requests.Store(0)
				start := time.Now()
				require.NoError(t, m.Sync(t.Context()))
				assert.Equal(t, 90, m.Len())
				assert.Equal(t, tt.requests, traffic.requests.Load())
				assert.LessOrEqual(t, time.Since(start), tt.within)
			})
		})
	}
}
