package client_test

import (
	"context"
	"fmt"
	"io"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func ask(ctx context.Context, c *client.Client, to wire.JID) func() (wire.Stanza, error) {
	return start(func() (wire.Stanza, error) {
		return c.Do(ctx, wire.Stanza{Type: wire.TypeGet, To: to, Payload: []wire.Content{wire.New("urn:test", "q")}})
	})
}

func TestRepliesMatchOnIDAndSender(t *testing.T) {
	for _, tc := range []struct{ name, to, forged, genuine string }{
		{"service", "pubsub.example.test", "mallory@example.test/x", "PubSub.Example.TEST"},
		{"server for a service", "pubsub.example.test", "", "pubsub.example.test"},
		{"account by no address", "", "bot@example.test/other", "bot@example.test"},
		{"account by its address", "bot@example.test", "example.test", ""},
	} {
		t.Run(tc.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, p := connect(t)
				var to wire.JID
				require.NoError(t, to.UnmarshalText([]byte(tc.to)))
				wait := ask(t.Context(), c, to)
				request := <-p.sent
				assert.Equal(t, self, request.From)
				const reply = "<iq type='result' id='%s' from='%s'><%s xmlns='urn:test'/></iq>"
				p.say(fmt.Sprintf(reply, request.ID, tc.forged, "forged"))
				p.say(fmt.Sprintf(reply, "other", tc.genuine, "stray"))
				p.say(fmt.Sprintf(reply, request.ID, tc.genuine, "genuine"))
				p.say(fmt.Sprintf(reply, request.ID, tc.genuine, "repeated"))
				got, err := wait()
				require.NoError(t, err)
				assert.Equal(t, "genuine", got.First().Name)
			})
		})
	}
}

func TestRefusalIsAWireError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := connect(t)
		wait := ask(t.Context(), c, service)
		p.in <- arrival{stanza: (<-p.sent).Refuse(wire.NewError(wire.Modify, wire.Conflict, "", wire.New("urn:test", "why", "n", "7")))}
		reply, err := wait()
		require.ErrorIs(t, err, wire.Conflict)
		var refusal *wire.Error
		require.ErrorAs(t, err, &refusal)
		assert.Equal(t, "7", refusal.Child("urn:test", "why").Attr("n"))
		assert.Equal(t, wire.TypeError, reply.Type)
	})
}

func TestUnansweredRequestsEnd(t *testing.T) {
	for name, tc := range map[string]struct {
		timeout time.Duration
		upset   func(*client.Client, *peer)
		want    error
		after   time.Duration
	}{
		"default timeout": {want: context.DeadlineExceeded, after: client.DefaultTimeout},
		"longer deadline": {timeout: time.Hour, want: context.DeadlineExceeded, after: time.Hour},
		"reconnect":       {upset: func(_ *client.Client, p *peer) { p.in <- arrival{err: client.ErrReconnected} }, want: client.ErrReconnected},
		"close":           {upset: func(c *client.Client, _ *peer) { c.Close() }, want: client.ErrClosed},
		"lost connection": {upset: func(_ *client.Client, p *peer) { p.in <- arrival{err: io.ErrUnexpectedEOF} }, want: io.ErrUnexpectedEOF},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, p := connect(t)
				ctx, began := t.Context(), time.Now()
				if tc.timeout > 0 {
					var cancel context.CancelFunc
					ctx, cancel = context.WithTimeout(ctx, tc.timeout)
					defer cancel()
				}
				wait := ask(ctx, c, service)
				<-p.sent
				if tc.upset != nil {
					tc.upset(c, p)
				}
				_, err := wait()
				require.ErrorIs(t, err, tc.want)
				assert.Equal(t, tc.after, time.Since(began))
			})
		})
	}
}

func message(id int) string {
	return fmt.Sprintf("<message from='%s' id='%d'/>", service, id)
}

// drain returns the ids and errors that wait in l.
func drain(t *testing.T, l *client.Listener) (got []any) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	for {
		s, err := l.Next(ctx)
		switch {
		case ctx.Err() != nil:
			return got
		case err != nil:
			got = append(got, err)
		default:
			id, _ := strconv.Atoi(s.ID)
			got = append(got, id)
		}
	}
}

func TestASlowListenerIsToldAndHoldsUpNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := connect(t)
		slow, roomy := c.Listen(client.Filter{From: service, Buffer: 2}), c.Listen(client.Filter{AnySender: true})
		for id := 1; id <= 4; id++ {
			p.say(message(id))
		}
		p.in <- arrival{err: client.ErrReconnected}
		p.say(message(5))
		wait := ask(t.Context(), c, service)
		p.answer("")
		_, err := wait()
		require.NoError(t, err)

		assert.Equal(t, []any{1, 2, client.ErrOverflow, client.ErrReconnected}, drain(t, slow))
		assert.Equal(t, []any{1, 2, 3, 4, client.ErrReconnected, 5}, drain(t, roomy))
		roomy.Close()
		p.say(message(6))
		assert.Equal(t, []any{6}, drain(t, slow))
		_, err = roomy.Next(t.Context())
		require.ErrorIs(t, err, client.ErrClosed)

		c.Close()
		for _, l := range []*client.Listener{slow, c.Listen(client.Filter{})} {
			_, err = l.Next(t.Context())
			require.ErrorIs(t, err, client.ErrClosed)
		}
	})
}

func TestEachRequestIsAnsweredOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := connect(t)
		filter := client.Filter{From: service, Pushes: "urn:feed", Buffer: 1}
		first, second := c.Listen(filter), c.Listen(filter)
		pushes := []struct {
			typ, from, space string
			claimed          bool
			want             wire.Condition
		}{
			{"set", service.String(), "urn:feed", true, ""},
			{"set", service.String(), "urn:feed", true, wire.ResourceConstraint},
			{"set", "mallory@example.test", "urn:feed", false, wire.ServiceUnavailable},
			{"set", service.String(), "urn:other", false, wire.ServiceUnavailable},
			{"get", service.String(), "urn:feed", false, wire.ServiceUnavailable},
		}
		for i, push := range pushes { // nobody reads the answers yet
			s, err := wire.ParseStanza(fmt.Sprintf("<iq id='%d' type='%s' from='%s'><q xmlns='%s'/></iq>", i, push.typ, push.from, push.space))
			require.NoError(t, err)
			assert.Equal(t, push.claimed, c.Claims(s))
			p.in <- arrival{stanza: s}
		}
		for i, push := range pushes {
			answer := <-p.sent
			assert.Equal(t, strconv.Itoa(i), answer.ID)
			if push.want == "" {
				assert.Equal(t, wire.TypeResult, answer.Type)
			} else {
				require.ErrorIs(t, answer.Err(), push.want)
			}
		}
		assert.Equal(t, []any{0, client.ErrOverflow}, drain(t, first))
		assert.Equal(t, []any{0, client.ErrOverflow}, drain(t, second))
		select {
		case s := <-p.sent:
			t.Errorf("a further answer: %s", s)
		default:
		}
	})
}

func TestFeaturesAreRememberedUntilAReconnect(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := connect(t)
		supports := func() (bool, error) { return c.Node(service, "n").Supports(t.Context(), "urn:f") }
		for _, feature := range []string{"urn:f", "urn:other"} {
			wait := start(supports)
			request := p.answer("<query xmlns='" + wire.NSDiscoInfo + "'><feature var='" + feature + "'/></query>")
			assert.Empty(t, request.First().Attr("node"))
			for _, result := range []func() (bool, error){wait, supports} {
				ok, err := result()
				require.NoError(t, err)
				assert.Equal(t, feature == "urn:f", ok)
			}
			p.in <- arrival{err: client.ErrReconnected}
			synctest.Wait()
		}
	})
}

func TestANameIsReservedOnce(t *testing.T) {
	c, _ := connect(t)
	taken := func(name string) bool { _, ok := c.Reserve(name); return !ok }
	release, ok := c.Reserve("a")
	require.True(t, ok)
	assert.True(t, taken("a"))
	assert.False(t, taken("b"))
	release()
	assert.False(t, taken("a"))
	release()
	assert.True(t, taken("a"), "a second release is not the new holder's")
}
