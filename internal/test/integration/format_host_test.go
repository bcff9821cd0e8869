package integration

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store/memory"
)

// This file has the parts of a fixture that only a host can reach.

var (
	fixtureAccount = wire.MustParseJID("alice@example.org")
	fixtureRelayed = pubsub.NodeKey{Service: wire.MustParseJID("pubsub.example.org"), Node: "relayed"}
	fixtureRoster  = []seq.RosterState{
		{Listed: true, RosterItem: seq.RosterItem{
			JID: wire.MustParseJID("bob@example.org"), Name: "Bøb <b>", Groups: []string{"home", "work"}, To: true, From: true,
		}},
		{Listed: true, RosterItem: seq.RosterItem{JID: wire.MustParseJID("carol@example.org"), Ask: true, Approved: true}},
		{Requested: true, RosterItem: seq.RosterItem{JID: wire.MustParseJID("dave@example.org")}},
	}
)

func (h fixtureHost) writeRoster(t *testing.T) {
	former := seq.RosterItem{JID: wire.MustParseJID("erin@example.org")}
	for _, state := range slices.Concat(fixtureRoster, []seq.RosterState{{RosterItem: former, Listed: true}, {RosterItem: former}}) {
		_, err := h.rosters.Update(t.Context(), fixtureAccount, state.JID, func(s *seq.RosterState) { *s = state })
		require.NoError(t, err)
	}
}

func (h fixtureHost) checkRoster(t *testing.T) {
	states, err := h.rosters.States(t.Context(), fixtureAccount)
	require.NoError(t, err)
	assert.Equal(t, fixtureRoster, states)
}

// relay follows an upstream topic that has had one publish for each id, until the
// last has arrived.
func (h fixtureHost) relay(t *testing.T, ids ...string) {
	upstream := pubsubtest.New(t, stopClock(memory.New(), fixtureTime), gap.Extension())
	c := upstream.Client("alice@example.org/relay")
	node := c.Node(upstream.Address, fixtureRelayed.Node)
	require.NoError(t, node.Create(t.Context(), wire.Field{Var: gap.FieldJournal, Values: []string{"10"}}))
	for _, id := range ids {
		_, err := node.Publish(t.Context(), client.Item{ID: id, Payload: wire.New("urn:example:test", "note")})
		require.NoError(t, err)
	}
	relay := gap.Relay{
		Upstream: gap.Subscriber{Client: c, Service: upstream.Address, Topics: []string{fixtureRelayed.Node}},
		Service:  h.service, Address: fixtureRelayed.Service, Owner: wire.MustParseJID("relay@example.org"),
	}
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- relay.Run(ctx) }()
	assert.Eventually(t, func() (arrived bool) {
		return h.service.View(ctx, fixtureRelayed, func(tx *pubsub.Tx) error {
			_, arrived = tx.Item(ids[len(ids)-1])
			return nil
		}) == nil && arrived
	}, 15*time.Second, 5*time.Millisecond)
	stop()
	require.ErrorIs(t, <-ended, context.Canceled)
}

// A relay that had lost its position would write the first item again.
func (h fixtureHost) checkRelay(t *testing.T) {
	first := func() (it pubsub.Item) {
		require.NoError(t, h.service.View(t.Context(), fixtureRelayed, func(tx *pubsub.Tx) error {
			it, _ = tx.Item("first")
			return nil
		}))
		return it
	}
	before := first()
	require.NotZero(t, before)
	h.relay(t, "first", "second")
	assert.Equal(t, before, first())
}

// What the account has stored takes it past the limit, whether or not the fixture has the sums.
func (h fixtureHost) checkBytes(t *testing.T) {
	submit := func(node string, c pubsub.Change) error {
		return h.service.Update(t.Context(), pubsub.NodeKey{Service: fixtureRelayed.Service, Node: node}, func(tx *pubsub.Tx) error {
			return tx.Submit(new(c))
		})
	}
	create := pubsub.Change{Kind: pubsub.Create, Actor: fixtureAccount}
	require.ErrorIs(t, submit("more", create), wire.PolicyViolation)
	require.NoError(t, submit("other", pubsub.Change{Kind: pubsub.Create, Actor: wire.MustParseJID("bob@example.org")}))
	for _, node := range []string{"news", "jobs", "idle", "prices"} {
		require.NoError(t, submit(node, pubsub.Change{Kind: pubsub.Delete, Actor: fixtureAccount}))
	}
	require.NoError(t, submit("more", create))
}
