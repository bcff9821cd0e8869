package client_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func event(body string) string { return "<event xmlns='" + wire.NSEvent + "'>" + body + "</event>" }

func TestDecodeEvent(t *testing.T) {
	for payload, want := range map[string]client.Event{
		event("<items node='n'><item id='a' publisher='Bot@example.test'/></items>") +
			"<delay xmlns='urn:xmpp:delay' stamp='2031-02-03T04:05:06.5Z'/>": {
			Kind: client.EventPublish, Items: []client.Item{{ID: "a", Publisher: self.Bare()}},
			Delay: time.Date(2031, 2, 3, 4, 5, 6, 5e8, time.UTC),
		},
		event("<items node='n'/>"): {Kind: client.EventPublish},
		event("<items node='n'><retract id='a'/><retract id='b'/></items>"): {Kind: client.EventRetract, Retracted: []string{"a", "b"}},
		event("<items node='n'><unlock xmlns='urn:test' id='a'/></items>"):  {Kind: client.EventOther},
		event("<note xmlns='urn:test'/><purge node='n'/>"):                  {Kind: client.EventPurge},
		event("<delete node='n'><redirect uri='xmpp:b?;node=m'/></delete>"): {Kind: client.EventDelete, Redirect: "xmpp:b?;node=m"},
		event("<configuration node='n'/>"):                                  {Kind: client.EventConfiguration},
		event("<configuration node='n'><x xmlns='jabber:x:data' type='result'/></configuration>"): {
			Kind: client.EventConfiguration, Config: &wire.Form{Type: wire.FormResult},
		},
		event("<subscription node='n' jid='bot@example.test/desk' subscription='none'/>"): {
			Kind: client.EventSubscription, Subscription: client.Subscription{Node: "n", JID: self, State: client.Unsubscribed},
		},
		`<x xmlns='jabber:x:data' type='form'>
		  <field var='FORM_TYPE'><value>http://jabber.org/protocol/pubsub#subscribe_authorization</value></field>
		  <field var='pubsub#node'><value>n</value></field>
		  <field var='pubsub#subscriber_jid'><value>bot@example.test/desk</value></field>
		</x>`: {Kind: client.EventApproval, Subscription: client.Subscription{Node: "n", JID: self, State: client.Pending}},
	} {
		s, err := wire.ParseStanza("<message from='pubsub.example.test'>" + payload + "</message>")
		require.NoError(t, err)
		want.Service, want.Node, want.Stanza = service, "n", s
		got, ok := client.DecodeEvent(s)
		assert.True(t, ok, payload)
		assert.Equal(t, want, got, payload)
	}
}

func TestEventsComeFromTheNodeAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := connect(t)
		node, all, pep := c.Node(service, "n").Events(), c.Node(service, "").Events(), c.Node(wire.JID{}, "n").Events()
		purge := func(id, attrs, node string) {
			p.say(fmt.Sprintf("<message id='%s' %s>%s</message>", id, attrs, event("<purge node='"+node+"'/>")))
		}
		purge("forged", "from='mallory@example.test'", "n")
		purge("resource", "from='pubsub.example.test/x'", "n")
		purge("bounce", "from='pubsub.example.test' type='error'", "n")
		p.say("<message from='pubsub.example.test'><body>hello</body></message>")
		purge("other", "from='pubsub.example.test'", "m")
		purge("own", "", "n")
		purge("genuine", "from='pubsub.example.test'", "n")
		c.Close()

		for events, want := range map[*client.Events][]string{node: {"genuine"}, all: {"other", "genuine"}, pep: {"own"}} {
			var got []string
			for e, err := events.Next(t.Context()); err == nil; e, err = events.Next(t.Context()) {
				got = append(got, e.Stanza.ID)
			}
			assert.Equal(t, want, got)
		}
	})
}
