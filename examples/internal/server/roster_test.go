package server

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/seq"
)

func TestStreamFeaturesOfferRosterVersioning(t *testing.T) {
	withRig(t, Config{}, func(t *testing.T, r *rig) {
		p := r.dial()
		p.send("%s", streamHeader+plainAuth("", "alice", "secret")+streamHeader)
		got := p.take()
		require.Len(t, got, 3, "features, success and features")
		assert.Equal(t, seq.Versioning{Seq: true, Ver: true}, seq.DecodeStreamFeatures(got[2]))
		assert.NotNil(t, got[2].Child(seq.NS, "seq").Child(seq.NS, "optional"))
	})
}

func TestRosterPushesEndWithTheSession(t *testing.T) {
	withRig(t, Config{}, func(t *testing.T, r *rig) {
		const add = `<iq type='set' id='1'><query xmlns='jabber:iq:roster'><item jid='%s@example.net'/></query></iq>`
		desk, phone := r.login("alice/desk"), r.login("alice/phone")
		phone.send(`<iq type='get' id='1'><query xmlns='jabber:iq:roster'><seq xmlns='urn:xmpp:tmp:seq' num='0'/></query></iq>`)
		result, err := seq.DecodeRosterResult(phone.one().First())
		require.NoError(t, err)

		desk.send(add, "one")
		push, err := seq.DecodeRosterPush(phone.one().First())
		require.NoError(t, err)
		assert.Equal(t, result.Position.Num, push.Since)
		assert.Greater(t, push.Num, push.Since)

		successor := r.login("alice/phone")
		desk.send(add, "two")
		assert.Empty(t, successor.take(), "it has not asked for the roster")
	})
}
