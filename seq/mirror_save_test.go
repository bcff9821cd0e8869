package seq_test

import (
	"bytes"
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

// lateConn learns its address at login.
type lateConn struct{ self wire.JID }

func (c *lateConn) Self() wire.JID { return c.self }

func (*lateConn) Send(context.Context, wire.Stanza) error { return client.ErrDisconnected }

func (*lateConn) Receive(ctx context.Context) (wire.Stanza, error) {
	<-ctx.Done()
	return wire.Stanza{}, ctx.Err()
}

func TestSaveAndLoadNeedTheClientsAddress(t *testing.T) {
	inScene(t, func(t *testing.T, s scene) {
		publish(t, s.node, note("a", ""))
		require.NoError(t, s.mirror.Sync(t.Context()))
		var saved bytes.Buffer
		require.NoError(t, s.mirror.Save(&saved))

		conn := new(lateConn)
		c := client.New(conn, wire.JID{})
		defer c.Close()
		m := seq.NewMirror(c.Node(s.Address, "log"))
		require.ErrorIs(t, m.Load(&saved), client.ErrDisconnected)
		require.ErrorIs(t, m.Save(new(bytes.Buffer)), client.ErrDisconnected)
		require.ErrorIs(t, seq.NewDiscoMirror(c.Node(s.Address, "log")).Load(&saved), client.ErrDisconnected)
		require.ErrorIs(t, seq.NewRosterMirror(c).Load(&saved), client.ErrDisconnected)

		conn.self = jid(bob)
		require.NoError(t, m.Load(&saved), "nothing was read before")
		assert.Equal(t, mirroredItems(s.mirror), mirroredItems(m))
	})
}
