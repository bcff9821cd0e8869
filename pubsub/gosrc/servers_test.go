package gosrc_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/internal/test/proxy"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// secureProsody demands TLS and hashes passwords.
type secureProsody struct {
	*testenv.Prosody
	cert *testenv.Certificate
}

func startSecureProsody(t *testing.T) secureProsody {
	cert := testenv.NewCertificate(t, nil, testenv.ProsodyHost)
	return secureProsody{testenv.StartProsody(t, testenv.ProsodyConfig{Certificate: cert}), cert}
}

// connector logs a bot in that reconnects by itself.
type connector func(t *testing.T, server, address string, cert *testenv.Certificate) *client.Client

var connectors = map[string]connector{"Dial": dialReal, "Attach": attachManaged}

func dialReal(t *testing.T, server, address string, cert *testenv.Certificate) *client.Client {
	c, err := gosrc.Dial(patient(t), address, testenv.ProsodyPassword, gosrc.WithServer(server), gosrc.WithCertificate(cert.PEM), quiet)
	require.NoError(t, err)
	t.Cleanup(c.Close)
	return c
}

func attachManaged(t *testing.T, server, address string, _ *testenv.Certificate) *client.Client {
	handled := make(chan struct{}, 1) // a conflict, by the library
	xc, err := xmpp.NewClient(&xmpp.Config{
		TransportConfiguration: xmpp.TransportConfiguration{Address: server, TLSConfig: &tls.Config{InsecureSkipVerify: true}},
		Jid:                    address, Credential: xmpp.Password(testenv.ProsodyPassword), ConnectTimeout: 5, KeepaliveInterval: 5 * time.Second,
	}, xmpp.NewRouter(), func(err error) {
		if err.Error() == "stream error: conflict" {
			handled <- struct{}{}
		}
	})
	require.NoError(t, err)
	c, err := gosrc.Attach(xc)
	require.NoError(t, err)
	online := make(chan struct{}, 1024)
	manager := xmpp.NewStreamManager(xc, func(xmpp.Sender) { online <- struct{}{} })
	stopped := background(manager.Run)
	receive(t, online)
	t.Cleanup(func() {
		if errors.Is(c.Err(), gosrc.ErrReplaced) {
			receive(t, handled) // or Stop races with the library's own reading of its handler
		}
		c.Close()
		manager.Stop()
		require.NoError(t, receive(t, stopped))
	})
	return c
}

// works waits until the bot gets an answer from its server.
func works(t *testing.T, c *client.Client) {
	t.Helper()
	require.Eventually(t, func() bool {
		_, err := c.Node(c.Self().Domain(), "").Info(t.Context())
		return err == nil
	}, time.Minute, 10*time.Millisecond)
}

func TestBotsRideOutACutAtEveryStepOfARealLogin(t *testing.T) {
	t.Parallel()
	server := startSecureProsody(t)
	for name, connect := range connectors {
		for step := range 16 {
			t.Run(fmt.Sprint(name, step), func(t *testing.T) {
				t.Parallel()
				p := proxy.Start(t, server.ClientAddr)
				c := connect(t, p.Addr, server.Account(t, fmt.Sprint(strings.ToLower(name), step)), server.cert)
				struck := make(chan struct{})
				p.SetRule(func(piece proxy.Piece) proxy.Fault {
					if piece.Conn != 1 || piece.Index != step {
						return proxy.None
					}
					close(struck)
					return []proxy.Fault{proxy.Cut, proxy.Reset, proxy.HalfClose}[step%3]
				})
				p.Strike(proxy.Cut)
				for pending := true; pending; { // past the login, work is struck
					select {
					case <-struck:
						pending = false
					default:
						works(t, c)
					}
				}
				works(t, c)
				assert.Equal(t, 3, p.Conns(), "one login for each attempt")
			})
		}
	}
}

func TestAttachedBotsRideOutSilence(t *testing.T) {
	t.Parallel()
	server := startSecureProsody(t)
	// All at once, as only time passes here. The last step is no step of the login.
	var bots []*client.Client
	var proxies []*proxy.Proxy
	for _, step := range []int{1, 3, 5, 8, 10, 12, -1} {
		p := proxy.Start(t, server.ClientAddr)
		bots, proxies = append(bots, attachManaged(t, p.Addr, server.Account(t, "bot"), server.cert)), append(proxies, p)
		p.SetRule(func(piece proxy.Piece) proxy.Fault {
			if piece.Conn == 1 && piece.Index == step {
				return proxy.Stall
			}
			return proxy.None
		})
		if step < 0 {
			p.Strike(proxy.Stall)
		} else {
			p.Strike(proxy.Cut)
		}
	}
	for i, c := range bots {
		require.Eventually(t, func() bool { return proxies[i].Conns() >= min(3, len(bots)+1-i) }, time.Minute, 20*time.Millisecond, "bot %d", i)
		works(t, c)
	}
}

func TestAFatalCauseReachesCallsAndListeners(t *testing.T) {
	t.Parallel()
	server := startSecureProsody(t)
	for name, connect := range connectors {
		for want, cause := range map[error]func(t *testing.T, p *proxy.Proxy, self wire.JID){
			gosrc.ErrReplaced: func(t *testing.T, _ *proxy.Proxy, self wire.JID) {
				dialReal(t, server.ClientAddr, self.String(), server.cert)
			},
			gosrc.ErrUnauthorized: func(t *testing.T, p *proxy.Proxy, self wire.JID) {
				server.SetPassword(t, self.Local(), "changed")
				p.Strike(proxy.Cut)
			},
		} {
			t.Run(name+"/"+want.Error(), func(t *testing.T) {
				p := proxy.Start(t, server.ClientAddr)
				c := connect(t, p.Addr, server.Account(t, fmt.Sprint("bot", len(t.Name())))+"/desk", server.cert)
				events := c.Node(domain, "n").Events()
				cause(t, p, c.Self())
				_, err := events.Next(patient(t))
				require.ErrorIs(t, err, want)
				require.ErrorIs(t, publish(t.Context(), c, "x"), want)
			})
		}
	}
}

func batch(items int) (batch []client.Item) {
	for i := range items {
		batch = append(batch, client.Item{ID: strconv.Itoa(i), Payload: wire.New("urn:test", "p").Add(wire.Text(strings.Repeat("x", 1024)))})
	}
	return batch
}

// learnsTheLimit sends a batch that is too large by a client that cannot know it.
func learnsTheLimit(t *testing.T, p *proxy.Proxy, c *client.Client, items, limit int) {
	for range 2 {
		_, err := c.Node(domain, "n").PublishBatch(patient(t), batch(items))
		require.ErrorIs(t, err, client.ErrTooLarge)
		assert.Equal(t, limit, c.StanzaLimit())
		works(t, c)
		assert.Equal(t, 2, p.Conns(), "only the first costs a connection")
	}
}

func TestBotsLearnProsodysLimit(t *testing.T) {
	t.Parallel()
	server := startSecureProsody(t)
	for name, connect := range connectors {
		t.Run(name, func(t *testing.T) {
			p := proxy.Start(t, server.ClientAddr)
			c := connect(t, p.Addr, server.Account(t, "bot"), server.cert)
			c.SetStanzaLimit(1 << 20)
			learnsTheLimit(t, p, c, 300, 256<<10)
		})
	}
}

func TestDialPreparesAPasswordAsProsodyDoes(t *testing.T) {
	t.Parallel()
	server := startSecureProsody(t)
	const password = "ﬁne\u00a0Grüße\u00ad,="
	server.SetPassword(t, "a=b,c", password)
	for attempt, want := range map[string]error{password: nil, "wrong": gosrc.ErrUnauthorized} {
		c, err := gosrc.Dial(patient(t), "a=b,c@example.test", attempt, gosrc.WithServer(server.ClientAddr), gosrc.WithCertificate(server.cert.PEM))
		if require.ErrorIs(t, err, want); err == nil {
			c.Close()
		}
	}
}

func TestBotsBehindEjabberd(t *testing.T) {
	t.Parallel()
	cert := testenv.NewCertificate(t, nil, testenv.EjabberdHost)
	config := cert.EjabberdAsShipped(t, "bot")
	config.Listener = strings.Replace(config.Listener, "262144", "16384", 1) // within the shaper's burst
	server := testenv.StartEjabberd(t, config)
	_, err := gosrc.Dial(patient(t), "bot@example.test", "wrong", gosrc.WithServer(server.ClientAddr), gosrc.WithCertificate(cert.PEM))
	require.ErrorIs(t, err, gosrc.ErrUnauthorized)

	for name, connect := range connectors {
		t.Run(name, func(t *testing.T) {
			p := proxy.Start(t, server.ClientAddr)
			c := connect(t, p.Addr, "bot@example.test/"+name, cert)
			err := publish(patient(t), c, "x")
			assert.True(t, client.Temporary(err), "the component is down: %v", err)
			require.NotErrorIs(t, err, wire.Forbidden)

			learnsTheLimit(t, p, c, 17, 16384)

			dialReal(t, server.ClientAddr, c.Self().String(), cert)
			receive(t, c.Done())
			require.ErrorIs(t, c.Err(), gosrc.ErrReplaced)
		})
	}

	t.Run("the service's own refusal", func(t *testing.T) {
		var publishes atomic.Int32
		up := make(chan error, 8)
		component := gosrc.NewComponent(gosrc.ComponentConfig{
			Server: server.ComponentAddr, Domain: domain, Secret: testenv.EjabberdSecret, OnState: func(err error) { up <- err },
		})
		stopped := background(func() error {
			return component.Run(t.Context(), func(context.Context, wire.Stanza) error {
				publishes.Add(1)
				return wire.Forbidden
			})
		})
		require.NoError(t, receive(t, up))
		c := dialReal(t, server.ClientAddr, "bot@example.test", cert)
		require.Eventually(t, func() bool { return !client.Temporary(publish(t.Context(), c, "x")) }, time.Minute, 20*time.Millisecond)
		require.ErrorIs(t, publish(t.Context(), c, "x"), wire.Forbidden)
		assert.EqualValues(t, 2, publishes.Load())
		require.NoError(t, component.Shutdown(t.Context(), nil))
		require.NoError(t, receive(t, stopped))
	})
}

func TestAttachRefusesWebSocket(t *testing.T) {
	for _, address := range []string{"ws://127.0.0.1:5280/xmpp", "wss://127.0.0.1:5281/xmpp"} {
		xc, err := xmpp.NewClient(&xmpp.Config{
			TransportConfiguration: xmpp.TransportConfiguration{Address: address}, Jid: "bot@example.test", Credential: xmpp.Password("p"),
		}, xmpp.NewRouter(), nil)
		require.NoError(t, err)
		_, err = gosrc.Attach(xc)
		require.ErrorContains(t, err, "WebSocket is not supported")
	}
}
