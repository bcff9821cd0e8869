package client_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	self    = wire.MustParseJID("bot@example.test/desk")
	service = wire.MustParseJID("pubsub.example.test")
)

type arrival struct {
	stanza wire.Stanza
	err    error
}

// peer is a Conn whose other end is the test.
type peer struct {
	t    *testing.T
	in   chan arrival
	sent chan wire.Stanza
}

func connect(t *testing.T) (*client.Client, *peer) {
	p := &peer{t: t, in: make(chan arrival), sent: make(chan wire.Stanza)}
	c := client.New(p, self)
	t.Cleanup(c.Close)
	return c, p
}

func (p *peer) Send(ctx context.Context, s wire.Stanza) error {
	select {
	case p.sent <- s:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *peer) Receive(ctx context.Context) (wire.Stanza, error) {
	select {
	case a := <-p.in:
		return a.stanza, a.err
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}

func (p *peer) say(text string) {
	p.t.Helper()
	s, err := wire.ParseStanza(text)
	require.NoError(p.t, err)
	p.in <- arrival{stanza: s}
}

// answer replies to the next request with the given payload, and returns the request.
func (p *peer) answer(payload string) wire.Stanza {
	request := <-p.sent
	reply := request.Result()
	if payload != "" {
		reply = request.Result(wire.MustParse(payload))
	}
	p.in <- arrival{stanza: reply}
	return request
}

// start runs f in the background, and returns a function that waits for its results.
func start[T any](f func() (T, error)) func() (T, error) {
	var v T
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		v, err = f()
	}()
	return func() (T, error) {
		<-done
		return v, err
	}
}
