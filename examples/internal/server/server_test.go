package server

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

func TestStartRefuses(t *testing.T) {
	for want, config := range map[string]Config{
		"not a loopback address": {Addr: ":0", Password: "x", Store: memory.New()},
		"need a password":        {Store: memory.New()},
		"needs a store":          {Password: "x"},
		"not a user name":        {Users: []string{"a/b"}, Password: "x", Store: memory.New()},
		"not a domain":           {Domain: wire.MustParseJID("a@b"), Password: "x", Store: memory.New()},
	} {
		_, err := Start(config)
		require.ErrorContains(t, err, want)
	}
}

func TestLoginRefuses(t *testing.T) {
	for name, login := range map[string]string{
		"wrong password":   streamHeader + plainAuth("", "alice", "guess"),
		"unknown user":     streamHeader + plainAuth("", "carol", "secret"),
		"malformed user":   streamHeader + plainAuth("", "alice@example.org/", "secret"),
		"another identity": streamHeader + plainAuth("bob@example.org", "alice", "secret"),
		"another domain":   strings.Replace(streamHeader, "example.org", "example.net", 1) + plainAuth("", "alice", "secret"),
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, Config{Users: []string{"alice", "bob"}}, func(t *testing.T, r *rig) {
				p := r.dial()
				p.send("%s", login)
				p.expect("features mechanisms", "failure not-authorized")
				assert.True(t, p.isClosed())
			})
		})
	}
}

func TestNothingIsRoutedBeforeLogin(t *testing.T) {
	withRig(t, Config{}, func(t *testing.T, r *rig) {
		bob := r.online("bob/desk")
		for _, text := range []string{`<message to='bob@example.org'/>`, bindRequest("desk"), "<a b='" + strings.Repeat("c", loginBytes)} {
			p := r.dial()
			p.send("%s", streamHeader+text)
			assert.True(t, p.isClosed())
		}
		bob.expect()

		idle := r.dial()
		time.Sleep(loginTime + time.Second)
		assert.True(t, idle.isClosed())
		assert.False(t, bob.isClosed())
	})
}

func TestLoginTakesWhiteSpaceAndPipelinedStanzas(t *testing.T) {
	withRig(t, Config{}, func(t *testing.T, r *rig) {
		p := r.dial()
		p.send("%s", strings.Join([]string{streamHeader, plainAuth("alice@example.org", "Alice", "secret"), streamHeader, bindRequest(""), `<presence/>`}, "\n "))
		got := p.take()
		require.Len(t, got, 5)
		assert.Regexp(t, `^alice@example\.org/.+`, got[4].Attr("from"))
	})
}

func TestStanzasArriveUnalteredFromTheirTrueSender(t *testing.T) {
	withRig(t, Config{}, func(t *testing.T, r *rig) {
		alice, bob := r.online("alice/desk"), r.online("bob/desk")
		const content = `one <b>two</b> three&#13;<plain xmlns=''/></p>`
		alice.send(`<message from='carol@example.org' to='Bob@Example.org/desk'><p xmlns='urn:example:test' h:mark='1'>%s</message>`, content)
		st := bob.one()
		assert.Equal(t, "alice@example.org/desk", st.From.String())
		want := wire.MustParse(`<p xmlns='urn:example:test' xmlns:h='urn:example:header' h:mark='1'>` + content)
		assert.True(t, wire.Equal(want, st.First()), st.String())
	})
}

func TestRouting(t *testing.T) {
	withRig(t, Config{Users: []string{"alice", "bob", "carol"}}, func(_ *testing.T, r *rig) {
		alice, shy, silent, bob := r.online("alice/desk"), r.login("bob/shy"), r.login("bob/silent"), r.online("bob/desk")
		shy.send(`<presence><priority>-1</priority></presence>`)
		shy.take()
		bob.take()

		alice.send(`<message to='bob@example.org'/><message type='chat' to='bob@example.org/gone'/><iq type='get' id='1' to='bob@example.org/shy'><q xmlns='x'/></iq>`)
		bob.expect("message alice/desk", "message chat alice/desk")
		shy.expect("iq get alice/desk")
		silent.expect()

		for stanza, bounces := range map[string][]string{
			`<message to='bob@example.org/gone'/>`:                                              {"message error bob/gone service-unavailable"},
			`<message to='carol@example.org'/>`:                                                 {"message error carol service-unavailable"},
			`<message to='carol@example.org' type='headline'/>`:                                 nil,
			`<message to='carol@example.org' type='error'/>`:                                    nil,
			`<message to='carol@example.net'/>`:                                                 {"message error carol@example.net remote-server-not-found"},
			`<iq type='result' id='1' to='bob@example.org/gone'/>`:                              nil,
			`<iq type='get' id='1' to='nobody@example.org'><ping xmlns='urn:xmpp:ping'/></iq>`:  {"iq error nobody service-unavailable"},
			`<iq type='get' id='1' to='example.org'><ping xmlns='urn:xmpp:ping'/></iq>`:         {"iq result example.org"},
			`<iq type='get' id='1' to='example.org'/>`:                                          {"iq error example.org service-unavailable"},
			`<iq type='get' id='1' to='bob@example.org'><query xmlns='jabber:iq:roster'/></iq>`: {"iq error bob service-unavailable"},
			`<presence type='odd'/>`:                                                            {"presence error bad-request"},
			`<presence type='subscribe' to='nobody@example.org'/>`:                              {"presence error nobody item-not-found"},
		} {
			alice.send("%s", stanza)
			alice.expect(bounces...)
		}
	})
}

func TestBadStanzasLeaveTheConnectionUp(t *testing.T) {
	withRig(t, Config{}, func(t *testing.T, r *rig) {
		alice := r.online("alice/desk")
		for _, stanza := range []string{
			`<iq type='get' id='1' to='@'><q xmlns='x'/></iq>`,
			`<iq type='get' id='1'><undeclared:q/></iq>`,
			`<iq type='get' id='1'>` + strings.Repeat("<a>", 100) + strings.Repeat("</a>", 100) + `</iq>`,
			`<iq type='get' id='1'><q>` + strings.Repeat("x", 1<<20) + `</q></iq>`,
		} {
			alice.send("%s", stanza)
			assert.Equal(t, wire.TypeError, alice.take()[0].Attr("type"))
		}
		alice.publish("pubsub.example.org", "news", "still here")
	})
}

func TestServerListsItsService(t *testing.T) {
	withRig(t, Config{}, func(t *testing.T, r *rig) {
		alice := r.login("alice/desk")
		alice.send(`<iq type='get' id='1' to='example.org'><query xmlns='%s'/></iq>`, wire.NSDiscoItems)
		assert.Equal(t, "pubsub.example.org", alice.one().First().Child(wire.NSDiscoItems, "item").Attr("jid"))
	})
}

func TestNewSessionReplacesOneWithItsAddress(t *testing.T) {
	withRig(t, Config{}, func(t *testing.T, r *rig) {
		old, bob := r.online("alice/desk"), r.online("bob/desk")
		befriend(old, bob)
		fresh := r.login("alice/desk")
		old.expect("error conflict")
		assert.True(t, old.isClosed())
		bob.expect("presence unavailable alice/desk")
		bob.send(`<message to='alice@example.org/desk'/>`)
		fresh.expect("message bob/desk")
	})
}

func TestSlowClientStallsNobody(t *testing.T) {
	withRig(t, Config{Backlog: 64 << 10}, func(t *testing.T, r *rig) {
		alice, bob, slow := r.online("alice/desk"), r.online("bob/desk"), r.online("slow/desk")
		alice.publish("pubsub.example.org", "news", "first")
		bob.subscribe("pubsub.example.org", "news", "bob@example.org")
		slow.subscribe("pubsub.example.org", "news", "slow@example.org")
		slow.send(`<presence to='bob@example.org'/>`)
		bob.take()

		<-slow.reading
		started := time.Now()
		for range 200 {
			alice.publish("pubsub.example.org", "news", strings.Repeat("x", 1000))
			bob.expect("message headline pubsub.example.org")
		}
		assert.Zero(t, time.Since(started), "nothing waited for a time-out")

		time.Sleep(farewell + time.Second)
		bob.expect("presence unavailable slow/desk")
		slow.reading <- struct{}{}
		synctest.Wait()
		assert.True(t, slow.isClosed())
	})
}

func TestServiceHearsOfDeparturesAndBounces(t *testing.T) {
	gone := make(chan string, 10)
	watcher := pubsub.Extension{Name: "watcher", Gone: func(tx *pubsub.Tx, jid wire.JID) error {
		if tx.Key().Node == "news" {
			tx.OnCommit(func() { gone <- jid.String() })
		}
		return nil
	}}
	withRig(t, Config{Options: []pubsub.Option{watcher}}, func(t *testing.T, r *rig) {
		alice, bob, carol := r.online("alice/desk"), r.online("bob/desk"), r.online("carol/desk")
		alice.publish("pubsub.example.org", "news", "first")
		bob.subscribe("pubsub.example.org", "news", "bob@example.org/desk")
		carol.subscribe("pubsub.example.org", "news", "carol@example.org/desk")
		bob.send(`<presence to='pubsub.example.org'/>`)

		carol.drop()
		require.Empty(t, gone, "the service never had her presence")
		bob.drop()
		require.Len(t, gone, 1)
		assert.Equal(t, "bob@example.org/desk", <-gone)

		alice.publish("pubsub.example.org", "news", "second")
		require.Len(t, gone, 2)
		assert.ElementsMatch(t, []string{"bob@example.org/desk", "carol@example.org/desk"}, []string{<-gone, <-gone})
	})
}
