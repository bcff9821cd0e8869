package client_test

import (
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestObserversHearFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := connect(t)
		seen := make(chan string) // holds the client up until it is read
		c.Observe(client.Observer{})
		stop := c.Observe(client.Observer{
			Message: func(s wire.Stanza) { seen <- s.ID },
			Request: func(request, reply wire.Stanza) { seen <- request.First().Name + reply.First().Name },
			Lost:    func(err error) { seen <- err.Error() },
		})
		listener := c.Listen(client.Filter{From: service})
		next := func() (wire.Stanza, error) { return listener.Next(t.Context()) }
		precedes := func(want string, wait func() (wire.Stanza, error)) {
			done := make(chan struct{}, 1)
			go func() { _, _ = wait(); done <- struct{}{} }()
			synctest.Wait()
			assert.Empty(t, done)
			assert.Equal(t, want, <-seen)
			<-done
		}

		p.say("<message id='m' from='pubsub.example.test'/>")
		precedes("m", next)
		p.in <- arrival{err: client.ErrReconnected}
		precedes(client.ErrReconnected.Error(), next)
		wait := ask(t.Context(), c, service)
		p.answer("<a xmlns='urn:test'/>")
		precedes("qa", wait)

		stop()
		var last error
		c.Observe(client.Observer{Lost: func(err error) { last = err }})
		c.Close()
		require.ErrorIs(t, last, client.ErrClosed)
	})
}
