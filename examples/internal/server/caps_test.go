package server

import (
	"crypto/sha1"
	"encoding/base64"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	moodFeatures = `<identity category='client' type='bot'/><feature var='mood+notify'/>`
	moodText     = "client/bot//<mood+notify<"
)

func hashOf(text string) string {
	sum := sha1.Sum([]byte(text))
	return base64.StdEncoding.EncodeToString(sum[:])
}

// claim sends presence with capabilities. It returns the id of the server's request
// for them, if there is one, and how many events came.
func (p *peer) claim(hash, ver string) (query string, events int) {
	p.send(`<presence><c xmlns='%s' node='urn:example:client' hash='%s' ver='%s'/></presence>`, nsCaps, hash, ver)
	for _, el := range p.take() {
		switch el.Name {
		case "iq":
			query = el.Attr("id")
			assert.Equal(p.t, "urn:example:client#"+ver, el.Child(wire.NSDiscoInfo, "query").Attr("node"))
		case "message":
			events++
		}
	}
	return query, events
}

func (p *peer) disclose(query, features string) {
	p.t.Helper()
	require.NotEmpty(p.t, query, "the server did not ask")
	p.send(`<iq type='result' id='%s' to='example.org'><query xmlns='%s'>%s</query></iq>`, query, wire.NSDiscoInfo, features)
}

func TestVerifiedCapabilitiesBringEventsAndAreRemembered(t *testing.T) {
	withRig(t, Config{}, func(t *testing.T, r *rig) {
		alice, bob := r.online("alice/desk"), r.online("bob/desk")
		befriend(alice, bob)
		alice.publish("", "mood", "calm")
		bob.expect()

		query, _ := bob.claim("sha-1", hashOf(moodText))
		bob.disclose(query, moodFeatures)
		bob.expect("message headline alice")
		bob.send(`<presence><show>away</show></presence>`)
		bob.expect("presence bob/desk")
		alice.take()
		alice.publish("", "mood", "glad")
		alice.publish("", "tune", "none")
		bob.expect("message headline alice")

		bob.drop()
		query, events := r.login("bob/desk").claim("sha-1", hashOf(moodText))
		assert.Empty(t, query)
		assert.Equal(t, 1, events)
	})
}

func TestUnverifiedCapabilitiesAreNotShared(t *testing.T) {
	for name, c := range map[string]struct {
		hash, features string
		events         []string
	}{
		"false answer": {"sha-1", moodFeatures + `<feature var='more'/>`, nil},
		"unknown hash": {"other", moodFeatures, []string{"message headline alice"}},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, Config{}, func(t *testing.T, r *rig) {
				alice := r.login("alice/desk")
				alice.publish("", "mood", "calm")
				query, _ := alice.claim(c.hash, hashOf(moodText))
				alice.disclose(query, c.features)
				alice.expect(c.events...)

				query, events := r.login("alice/phone").claim(c.hash, hashOf(moodText))
				assert.NotEmpty(t, query)
				assert.Zero(t, events)
			})
		})
	}
}

func TestRosterDecidesPersonalEvents(t *testing.T) {
	withRig(t, Config{}, func(_ *testing.T, r *rig) {
		alice, bob := r.online("alice/desk"), r.login("bob/desk")
		alice.publish("", "mood", "calm")
		query, _ := bob.claim("sha-1", hashOf(moodText))
		bob.disclose(query, moodFeatures)
		alice.send(`<presence type='subscribe' to='bob@example.org'/>`)
		bob.send(`<presence type='subscribed' to='alice@example.org'/><presence type='subscribe' to='alice@example.org'/>`)
		bob.expect("presence subscribe alice")

		alice.send(`<presence type='subscribed' to='bob@example.org'/>`)
		bob.expect("presence subscribed alice", "presence alice/desk", "message headline alice")

		bob.subscribe("alice@example.org", "mood", "bob@example.org")
		bob.take()
		alice.send(`<presence type='unsubscribed' to='bob@example.org'/>`)
		bob.expect("presence unsubscribed alice", "presence unavailable alice/desk", "message headline alice") // the cancellation
		alice.take()
		alice.publish("", "mood", "private")
		bob.expect()
	})
}

func TestVerification(t *testing.T) {
	form := func(name, fields string) string {
		return `<x xmlns='jabber:x:data' type='result'><field var='FORM_TYPE' type='hidden'><value>` + name + `</value></field>` + fields + `</x>`
	}
	verify := func(children string) (string, bool) {
		return verification(wire.MustParse(`<query xmlns='` + wire.NSDiscoInfo + `'>` + children + `</query>`))
	}
	ver, ok := verify(form("urn:z", `<field var='b'><value>2</value><value>1</value></field><field var='a'><value>0</value></field>`) + form("urn:y", "") +
		`<x xmlns='jabber:x:data' type='result'><field var='untyped'/></x><feature var='f:b'/><feature var='f'/>` +
		`<identity category='client' type='pc' xml:lang='nl' name='Twee'/><identity category='client' type='pc' xml:lang='de' name='Zwei'/>`)
	require.True(t, ok)
	assert.Equal(t, hashOf("client/pc/de/Zwei<client/pc/nl/Twee<f<f:b<urn:y<urn:z<a<0<b<1<2<"), ver)

	for _, illFormed := range []string{
		`<feature var='a'/><feature var='a'/>`,
		`<identity category='a' type='b'/><identity category='a' type='b'/>`,
		form("urn:y", "") + form("urn:y", `<field var='a'/>`),
		`<feature var='a&lt;b'/>`,
	} {
		_, ok := verify(illFormed)
		assert.False(t, ok, illFormed)
	}
}
