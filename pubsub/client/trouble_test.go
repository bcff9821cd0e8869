package client_test

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/patient"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func withText(text string) client.Item {
	return client.Item{ID: "a", Payload: wire.New("urn:test", "p").Add(wire.Text(text))}
}

func publishing(ctx context.Context, c *client.Client, item client.Item) func() (client.Published, error) {
	return start(func() (client.Published, error) { return c.Node(service, "n").Publish(ctx, item) })
}

func TestWhatXMLCannotCarryIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := connect(t)
		for want, item := range map[string]client.Item{
			"text of <p/> holds the character U+0000, which XML forbids, at byte 1": withText("a\x00b"),
			"invalid UTF-8 at byte 11": withText("<long>é&..\xff"),
			"U+001B":                   withText("\x1b[0m"),
			"U+FFFF":                   withText("\uffff"),
			"attribute id of <item/>":  {ID: "a\x00"},
			"attribute k of <q/>":      {Payload: wire.New("urn:test", "p").Add(wire.New("urn:test", "q", "k", "\xc3"))},
			"namespace of <p/>":        {Payload: wire.New("urn:\x01", "p")},
			`"two words" is not`:       {Payload: wire.New("urn:test", "two words")},
			`"1st" is not`:             {Payload: wire.New("urn:test", "p", "1st", "v")},
		} {
			_, err := publishing(t.Context(), c, item)()
			require.ErrorIs(t, err, client.ErrInvalid)
			require.ErrorContains(t, err, want)
			assert.False(t, client.Temporary(err))
		}
		require.ErrorIs(t, c.Node(service, "n").Configure(t.Context(), wire.TextField("pubsub#title", "\x00")), client.ErrInvalid)
		require.ErrorIs(t, c.Send(t.Context(), wire.Stanza{Kind: wire.Message, ID: "\x00"}), client.ErrInvalid)

		done := publishing(t.Context(), c, withText("\t\r\n<&> é \ufffd 🙂"))
		p.answer("")
		_, err := done()
		require.NoError(t, err)
	})
}

func TestTheStanzaLimitIsLearnt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := connect(t)
		sized := func(size int) func() (client.Published, error) {
			return publishing(t.Context(), c, withText(strings.Repeat("x", size)))
		}
		done := sized(300_000) // the server's limit may have been raised
		proven := p.answer("")
		_, err := done()
		require.NoError(t, err)

		small, large := sized(20_000), sized(500_000)
		<-p.sent
		<-p.sent
		p.in <- arrival{err: client.ErrTooLarge}
		p.in <- arrival{err: client.ErrReconnected}
		_, err = large()
		require.ErrorIs(t, err, client.ErrTooLarge)
		_, err = small()
		require.ErrorIs(t, err, client.ErrReconnected)
		proven.From = wire.JID{}
		assert.Equal(t, proven.Size(), c.StanzaLimit())
		_, err = sized(300_001)()
		require.ErrorIs(t, err, client.ErrTooLarge)

		c.SetStanzaLimit(1000)
		_, err = sized(1000)()
		require.ErrorIs(t, err, client.ErrTooLarge)
		done = sized(500)
		p.answer("")
		_, err = done()
		require.NoError(t, err)
	})
}

func TestAPatientRequestFailsOnlyWhenALaterOneIsAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := connect(t)
		ctx := patient.With(t.Context(), 4*time.Second)
		slow := publishing(ctx, c, withText("slow"))
		request := <-p.sent
		var probes []wire.Stanza
		for end := time.Now().Add(10 * time.Minute); time.Now().Before(end); {
			probe := <-p.sent
			require.Equal(t, wire.NSDiscoInfo, probe.First().Space)
			probes = append(probes, probe)
		}
		assert.Less(t, len(probes), 50)
		p.in <- arrival{stanza: request.Result()}
		_, err := slow()
		require.NoError(t, err)
		assert.False(t, c.Claims(probes[0].Result()), "the probes are forgotten")

		began := time.Now()
		first, second := publishing(ctx, c, withText("lost")), publishing(ctx, c, withText("lost"))
		<-p.sent
		<-p.sent
		p.answer("") // one probe serves both
		for _, done := range []func() (client.Published, error){first, second} {
			_, err = done()
			require.ErrorIs(t, err, client.ErrLost)
			assert.True(t, client.Temporary(err))
		}
		assert.LessOrEqual(t, time.Since(began), 4*time.Second)
	})
}

func TestAServersForbiddenIsNoRefusal(t *testing.T) {
	bounce := func(p *peer) wire.Stanza {
		request := <-p.sent
		refusal := wire.NewError(wire.Auth, wire.Forbidden, "Access denied by service policy")
		refusal.Echo = request.First()
		p.in <- arrival{stanza: request.Refuse(refusal)}
		return request
	}
	result := func(p *peer) wire.Stanza { return p.answer("") }
	for name, test := range map[string]struct {
		answers []func(*peer) wire.Stanza
		want    error
	}{
		"down":          {[]func(*peer) wire.Stanza{bounce, bounce}, wire.ServiceUnavailable},
		"just back":     {[]func(*peer) wire.Stanza{bounce, result, result}, nil},
		"its own words": {[]func(*peer) wire.Stanza{bounce, result, bounce}, wire.Forbidden},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, p := connect(t)
				done := publishing(t.Context(), c, withText("x"))
				for _, answer := range test.answers {
					answer(p)
				}
				_, err := done()
				require.ErrorIs(t, err, test.want)
				assert.Equal(t, name == "down", client.Temporary(err))
			})
		})
	}
}

func TestOnlyThoseItDealsWithLearnThatTheClientIsThere(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := connect(t)
		c.Listen(client.Filter{From: service})
		c.Listen(client.Filter{AnySender: true})
		for from, want := range map[string]string{service.String(): wire.TypeResult, "example.test": wire.TypeResult, "stranger@example.test/x": wire.TypeError} {
			for _, payload := range []string{"<ping xmlns='urn:xmpp:ping'/>", "<query xmlns='" + wire.NSDiscoInfo + "'/>"} {
				p.say("<iq type='get' id='1' from='" + from + "'>" + payload + "</iq>")
				assert.Equal(t, want, (<-p.sent).Type, "%s asks %s", from, payload)
			}
		}
		ping := wire.Stanza{Kind: wire.IQ, Type: wire.TypeGet, From: service, Payload: []wire.Content{wire.New("urn:xmpp:ping", "ping")}}
		assert.True(t, c.Claims(ping), "on a shared connection too")
	})
}
