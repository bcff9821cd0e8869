package clients

import (
	"encoding/xml"
	"net"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"mellium.im/sasl"
	"mellium.im/xmlstream"
	"mellium.im/xmpp"
	"mellium.im/xmpp/bookmarks"
	"mellium.im/xmpp/jid"
	"mellium.im/xmpp/pubsub"
	"mellium.im/xmpp/stanza"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
)

func logIn(t *testing.T, addr, account string) *xmpp.Session {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", addr)
	require.NoError(t, err)
	self := jid.MustParse(account)
	// Loopback counts as secure, or the library would not authenticate.
	session, err := xmpp.NewSession(t.Context(), self.Domain(), self, conn, xmpp.Secure,
		xmpp.NewNegotiator(func(*xmpp.Session, *xmpp.StreamConfig) xmpp.StreamConfig {
			return xmpp.StreamConfig{Features: []xmpp.StreamFeature{xmpp.SASL("", password, sasl.Plain), xmpp.BindResource()}}
		}))
	require.NoError(t, err)
	served := make(chan struct{})
	go func() {
		defer close(served)
		_ = session.Serve(nil) // ends with the socket
	}()
	t.Cleanup(func() {
		_ = conn.Close()
		<-served
	})
	return session
}

func payload(space, name, text string) xml.TokenReader {
	return xmlstream.Wrap(xmlstream.Token(xml.CharData(text)), xml.StartElement{Name: xml.Name{Space: space, Local: name}})
}

// drain describes each item as "id=text".
func drain(t *testing.T, items *pubsub.Iter) (all []string) {
	t.Helper()
	for items.Next() {
		id, r := items.Item()
		var text strings.Builder
		tokens, err := xmlstream.ReadAll(r)
		require.NoError(t, err)
		for _, token := range tokens {
			if data, ok := token.(xml.CharData); ok {
				text.Write(data)
			}
		}
		all = append(all, id+"="+text.String())
	}
	require.NoError(t, items.Err())
	require.NoError(t, items.Close())
	return all
}

// useMelliumPubSub makes each call of the package that names a service.
func useMelliumPubSub(t *testing.T, s *xmpp.Session) {
	const node = "mellium"
	ctx, to := t.Context(), stanza.IQ{To: jid.MustParse(testenv.ProsodyComponent)}
	fetch := func(q pubsub.Query) []string {
		q.Node = node
		return drain(t, pubsub.FetchIQ(ctx, to, s, q))
	}

	// The whole form goes back, as a client's dialogue sends it.
	config, err := pubsub.GetDefaultConfigIQ(ctx, s, to)
	require.NoError(t, err)
	for _, title := range []string{"Weather", "Sky"} {
		_, err = config.Set("pubsub#title", title)
		require.NoError(t, err)
		if title == "Weather" {
			require.NoError(t, pubsub.CreateNodeIQ(ctx, s, to, node, config))
		} else {
			require.NoError(t, pubsub.SetConfigIQ(ctx, s, to, node, config))
		}
		config, err = pubsub.GetConfigIQ(ctx, s, to, node)
		require.NoError(t, err)
		stored, _ := config.Raw("pubsub#title")
		assert.Equal(t, []string{title}, stored)
	}
	require.ErrorIs(t, pubsub.CreateNodeIQ(ctx, s, to, node, nil), stanza.Error{Condition: stanza.Conflict})

	var all []string
	for _, id := range []string{"mon", "tue", ""} {
		id, err := pubsub.PublishIQ(ctx, s, to, node, id, payload("urn:example:sky", "sky", `"rain"`))
		require.NoError(t, err)
		all = append(all, id+`="rain"`)
	}
	_, err = pubsub.PublishIQ(ctx, s, to, node, "fatal", xmlstream.Wrap(payload("http://etherx.jabber.org/streams", "error", ""),
		xml.StartElement{Name: xml.Name{Space: "urn:example:sky", Local: "sky"}}))
	require.ErrorIs(t, err, stanza.Error{Condition: stanza.BadRequest})
	assert.Equal(t, all, fetch(pubsub.Query{}))
	assert.Equal(t, all[1:], fetch(pubsub.Query{MaxItems: 2}))
	assert.Equal(t, all[1:2], fetch(pubsub.Query{Item: "tue"}))

	require.NoError(t, pubsub.DeleteIQ(ctx, s, to, node, "mon", true))
	require.ErrorIs(t, pubsub.DeleteIQ(ctx, s, to, node, "mon", false), stanza.Error{Condition: stanza.ItemNotFound})
	assert.Equal(t, all[1:], fetch(pubsub.Query{}))
}

// useMelliumPEP makes each call of the package that works on the account.
func useMelliumPEP(t *testing.T, s *xmpp.Session) {
	ctx := t.Context()
	for node, name := range map[string]xml.Name{
		"urn:xmpp:avatar:metadata":        {Space: "urn:xmpp:avatar:metadata", Local: "metadata"},
		"http://jabber.org/protocol/nick": {Space: "http://jabber.org/protocol/nick", Local: "nick"},
		"urn:xmpp:omemo:2:devices":        {Space: "urn:xmpp:omemo:2", Local: "devices"},
	} {
		for _, id := range []string{"old", "new"} {
			_, err := pubsub.Publish(ctx, s, node, id, payload(name.Space, name.Local, ""))
			require.NoError(t, err)
		}
		assert.Equal(t, []string{"new="}, drain(t, pubsub.Fetch(ctx, s, pubsub.Query{Node: node})), node)
		require.NoError(t, pubsub.Delete(ctx, s, node, "new", true))
	}

	// The package publishes bookmarks without options, so the node is set up first.
	config, err := pubsub.GetDefaultConfig(ctx, s)
	require.NoError(t, err)
	_, err = config.Set("pubsub#access_model", "whitelist")
	require.NoError(t, err)
	require.NoError(t, pubsub.CreateNode(ctx, s, bookmarks.NS, config))
	config, err = pubsub.GetConfig(ctx, s, bookmarks.NS)
	require.NoError(t, err)
	_, err = config.Set("pubsub#max_items", "max")
	require.NoError(t, err)
	require.NoError(t, pubsub.SetConfig(ctx, s, bookmarks.NS, config))

	var rooms []bookmarks.Channel
	for _, name := range []string{"a", "b", "c"} {
		rooms = append(rooms, bookmarks.Channel{JID: jid.MustParse(name + "@rooms.example.org"), Name: name, Nick: "me", Autojoin: true})
		require.NoError(t, bookmarks.Publish(ctx, s, rooms[len(rooms)-1]))
	}
	require.NoError(t, bookmarks.Delete(ctx, s, rooms[0].JID))
	var stored []bookmarks.Channel
	list := bookmarks.Fetch(ctx, s)
	for list.Next() {
		stored = append(stored, list.Bookmark())
	}
	require.NoError(t, list.Err())
	require.NoError(t, list.Close())
	assert.Equal(t, rooms[1:], stored)
}
