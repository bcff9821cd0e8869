package server

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

// rosterEntry fetches a roster, and returns its first item or nil.
func (p *peer) rosterEntry() *wire.Element {
	p.t.Helper()
	p.send(`<iq type='get' id='r'><query xmlns='jabber:iq:roster'/></iq>`)
	return p.one().Child(seq.NSRoster, "query").Child(seq.NSRoster, "item")
}

func TestPresenceSubscription(t *testing.T) {
	withRig(t, Config{}, func(t *testing.T, r *rig) {
		alice, bob := r.online("alice/desk"), r.login("bob/desk")
		require.Nil(t, alice.rosterEntry())
		alice.send(`<presence type='subscribe' to='bob@example.org'/>`)
		assert.Equal(t, "subscribe", alice.one().First().Child(seq.NSRoster, "item").Attr("ask"))
		require.Nil(t, bob.rosterEntry(), "a request alone is no roster item")

		bob.send(`<presence/>`)
		bob.expect("presence bob/desk", "presence subscribe alice")
		alice.expect()

		bob.send(`<presence type='subscribed' to='alice@example.org'/>`)
		bob.expect("iq set bob")
		alice.expect("presence subscribed bob", "iq set alice", "presence bob/desk")
		assert.Equal(t, "to", alice.rosterEntry().Attr("subscription"))
		assert.Equal(t, "from", bob.rosterEntry().Attr("subscription"))

		phone := r.login("alice/phone")
		phone.send(`<presence/>`)
		phone.expect("presence alice/phone", "presence alice/desk", "presence bob/desk")
		alice.expect("presence alice/phone")
		bob.expect()

		bob.send(`<presence type='unsubscribed' to='alice@example.org'/>`)
		phone.expect("presence unsubscribed bob", "presence unavailable bob/desk")
		bob.send(`<presence><show>away</show></presence>`)
		phone.expect()
	})
}

func TestApprovalNobodyAskedForGrantsNothing(t *testing.T) {
	withRig(t, Config{}, func(t *testing.T, r *rig) {
		alice, bob := r.online("alice/desk"), r.online("bob/desk")
		alice.send(`<presence type='subscribed' to='bob@example.org'/>`)
		alice.send(`<iq type='set' id='1'><query xmlns='jabber:iq:roster'><item jid='bob@example.org' subscription='both'/></query></iq>`)
		alice.expect("iq result alice")
		bob.expect()
		assert.Equal(t, "none", alice.rosterEntry().Attr("subscription"))
	})
}

func TestRemovingAContactEndsBothSubscriptions(t *testing.T) {
	withRig(t, Config{}, func(t *testing.T, r *rig) {
		alice, bob := r.online("alice/desk"), r.online("bob/desk")
		befriend(alice, bob)
		const remove = `<iq type='set' id='1'><query xmlns='jabber:iq:roster'><item jid='bob@example.org' subscription='remove'/></query></iq>`
		alice.send(remove)
		alice.expect("iq result alice", "presence unavailable bob/desk")
		bob.expect("presence unsubscribe alice", "presence unsubscribed alice", "presence unavailable alice/desk")
		alice.send(remove)
		alice.expect("iq error item-not-found")
		assert.Nil(t, alice.rosterEntry())
		assert.Equal(t, "none", bob.rosterEntry().Attr("subscription"))
	})
}

func TestDisconnectSendsUnavailableOnceToEach(t *testing.T) {
	withRig(t, Config{}, func(_ *testing.T, r *rig) {
		alice, bob, carol, dave := r.online("alice/desk"), r.online("bob/desk"), r.online("carol/desk"), r.online("dave/desk")
		befriend(alice, bob)
		alice.send(`<presence to='bob@example.org/desk'/><presence to='carol@example.org'/>`)
		alice.send(`<presence to='dave@example.org'/><presence to='dave@example.org' type='unavailable'/>`)
		bob.expect("presence alice/desk")
		carol.expect("presence alice/desk")
		dave.expect("presence alice/desk", "presence unavailable alice/desk")

		alice.drop()
		bob.expect("presence unavailable alice/desk")
		carol.expect("presence unavailable alice/desk")
		dave.expect()
	})
}

func TestTheServiceInARosterHearsOfLogins(t *testing.T) {
	withRig(t, Config{}, func(_ *testing.T, r *rig) {
		alice := r.online("alice/desk")
		alice.publish("pubsub.example.org", "news", "first")
		alice.subscribe("pubsub.example.org", "news", "alice@example.org")
		alice.take()
		alice.send(`<presence type='subscribe' to='pubsub.example.org'/>`)
		alice.expect("presence pubsub.example.org", "presence subscribed pubsub.example.org", "presence subscribe pubsub.example.org")
		alice.send(`<presence type='subscribed' to='pubsub.example.org'/>`)
		alice.take()
		alice.drop()

		phone := r.login("alice/phone")
		phone.send(`<presence/>`)
		phone.expect("presence alice/phone", "message headline pubsub.example.org", "presence pubsub.example.org")
	})
}
