package client_test

import (
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

type countingPeer struct {
	peer
	session atomic.Uint64
}

func (p *countingPeer) Session() uint64 { return p.session.Load() }

func connectCounting(t *testing.T) (*client.Client, *countingPeer) {
	p := &countingPeer{peer: peer{t: t, in: make(chan arrival), sent: make(chan wire.Stanza)}}
	c := client.New(p, self)
	t.Cleanup(c.Close)
	return c, p
}

func TestConnectedIsFalseUntilListenersKnowOfTheLoss(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := connectCounting(t)
		for _, session := range []uint64{0, 1, 0, 2} {
			p.session.Store(session)
			assert.Equal(t, session == 1, c.Connected(), session)
		}
		p.in <- arrival{err: client.ErrReconnected}
		synctest.Wait()
		assert.True(t, c.Connected())

		c, _ = connect(t)
		assert.True(t, c.Connected(), "a Conn that does not count its logins")
		c.Close()
		assert.False(t, c.Connected())
	})
}

func TestAReconnectFailsOnlyTheRequestsOfEarlierLogins(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := connectCounting(t)
		p.session.Store(1)
		early := ask(t.Context(), c, service)
		<-p.sent
		p.session.Store(2)
		late := ask(t.Context(), c, service)
		request := <-p.sent
		p.in <- arrival{err: client.ErrReconnected}
		p.in <- arrival{stanza: request.Result()}

		_, err := early()
		require.ErrorIs(t, err, client.ErrReconnected)
		_, err = late()
		require.NoError(t, err)
	})
}
