package gosrc_test

import (
	"context"
	"io"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gosrc.io/xmpp"
	"gosrc.io/xmpp/stanza"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestMountSharesAComponent(t *testing.T) {
	t.Parallel()
	listener, router := listen(t), xmpp.NewRouter()
	routed, lost := make(chan stanza.Packet, 8), make(chan error, 8)
	route := func(_ xmpp.Sender, p stanza.Packet) { routed <- p }
	router.NewRoute().IQNamespaces("jabber:iq:version", wire.NSPubSub).HandlerFunc(route)
	router.HandleFunc("message", route)
	xc, err := xmpp.NewComponent(xmpp.ComponentOptions{
		TransportConfiguration: xmpp.TransportConfiguration{Address: listener.Addr().String()},
		Domain:                 domain.String(), Secret: secret,
	}, router, func(err error) { lost <- err })
	require.NoError(t, err)
	mounted, err := gosrc.Mount(xc, router)
	require.NoError(t, err)
	require.ErrorIs(t, mounted.Send(t.Context(), []wire.Stanza{{Kind: wire.Message}}), client.ErrDisconnected)
	served := make(chan wire.Stanza, 8)
	mounted.SetHandler(t.Context(), func(ctx context.Context, s wire.Stanza) error {
		switch {
		case s.ID == "refused":
			return io.ErrClosedPipe
		case s.ID == "forbidden":
			return wire.Forbidden
		case s.IsRequest():
			return mounted.Send(ctx, []wire.Stanza{s.Result(s.Payload...)})
		}
		served <- s
		return nil
	})

	for range 2 {
		connected := background(xc.Connect)
		server := accept(t, listener)
		server.admitComponent("")
		require.NoError(t, receive(t, connected))
		for _, child := range mangled {
			server.say("<iq type='set' id='1' from='a@b' to='pubsub.example.test'>" + child + "</iq>")
			requireSame(t, child, server.stanza().First())
		}
		server.say("<iq type='get' id='refused' from='a@b'><q xmlns='urn:test'/></iq>")
		require.ErrorIs(t, server.stanza().Err(), wire.ServiceUnavailable)
		server.say("<iq type='get' id='forbidden' from='a@b'><q xmlns='urn:test'/></iq>")
		assert.Equal(t, wire.NewError(wire.Auth, wire.Forbidden, ""), server.stanza().Err())

		server.say("<iq type='get' id='2' from='a@b'><query xmlns='jabber:iq:version'/></iq>")
		assert.IsType(t, &stanza.Version{}, receive(t, routed).(*stanza.IQ).Payload)
		server.say("<presence from='a@b'><priority>x</priority></presence><message from='a@b'><body>hi</body></message>")
		assert.Equal(t, wire.Presence, receive(t, served).Kind)
		assert.Equal(t, wire.Message, receive(t, served).Kind)
		assert.Equal(t, "hi", receive(t, routed).(stanza.Message).Body)

		server.say("</stream:stream>")
		require.Error(t, receive(t, lost))
	}
	require.NoError(t, xc.Disconnect())
}
