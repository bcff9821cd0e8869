package gosrc_test

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	nsSASL     = "urn:ietf:params:xml:ns:xmpp-sasl"
	loginSteps = 7 // the answers that a fake server gives before a bot is in
)

var quiet = gosrc.WithLogger(slog.New(slog.DiscardHandler))

// manner is how a fake server treats one connection. The zero value is a sound server.
type manner struct {
	stopAt   int    // the step of the login at which it stops, from 1
	stall    bool   // it stops without closing
	says     string // its last words there
	noTLS    bool
	cert     *testenv.Certificate
	features string // beside <bind/>
	rate     int    // the bytes that it reads in a second
}

// network is a fake server and a fake DNS, for virtual time.
type network struct {
	t    *testing.T
	cert *testenv.Certificate
	srv  []*net.SRV

	mu       sync.Mutex
	manners  []manner // of the next connections
	down     func(address string) bool
	dialed   []string
	asked    []string
	received []wire.Stanza // but for pings
	sockets  []net.Conn
	latest   net.Conn // once logged in
	deaf     bool
}

func virtually(t *testing.T, test func(*testing.T, *network)) {
	synctest.Test(t, func(t *testing.T) {
		n := &network{t: t, cert: testenv.NewCertificate(t, nil, "example.test")}
		t.Cleanup(n.cut)
		test(t, n)
	})
}

func (n *network) with(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
}

// traffic is what a network has seen so far.
type traffic struct {
	dialed, asked []string
	received      []wire.Stanza
	latest        net.Conn
}

func (n *network) seen() (t traffic) {
	n.with(func() { t = traffic{n.dialed, n.asked, n.received, n.latest} })
	return t
}

func (n *network) next(manners ...manner) { n.with(func() { n.manners = manners }) }

func (n *network) cut() {
	n.with(func() {
		for _, socket := range n.sockets {
			socket.Close()
		}
	})
}

func (n *network) say(text string) {
	synctest.Wait()
	_, err := io.WriteString(n.latest, text)
	require.NoError(n.t, err)
}

func (n *network) LookupSRV(_ context.Context, service, proto, name string) (string, []*net.SRV, error) {
	n.with(func() { n.asked = append(n.asked, "_"+service+"._"+proto+"."+name) })
	if n.srv == nil {
		return "", nil, &net.DNSError{IsNotFound: true}
	}
	return "", n.srv, nil
}

func (n *network) connect(_ context.Context, _, address string) (net.Conn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.dialed = append(n.dialed, address); n.down != nil && n.down(address) {
		return nil, errors.New("connection refused")
	}
	var m manner
	if len(n.manners) > 0 {
		m, n.manners = n.manners[0], n.manners[1:]
	}
	ours, theirs := net.Pipe()
	n.sockets, n.deaf = append(n.sockets, ours), false
	go n.serve(ours, m)
	return theirs, nil
}

func (n *network) serve(socket net.Conn, m manner) {
	conn, step := socket, 0
	r := wire.NewReader(conn, wire.Limits{})
	stops := func() bool {
		if step++; step != m.stopAt {
			return false
		}
		if m.stall {
			_, _ = io.Copy(io.Discard, socket)
		} else if m.says != "" {
			_, _ = io.WriteString(conn, m.says)
		}
		return true
	}
	answer := func(_ *wire.Element, err error) func(string) bool {
		return func(text string) bool {
			if err != nil || stops() {
				return false
			}
			_, err := io.WriteString(conn, text)
			return err == nil
		}
	}
	defer socket.Close()
	const header = "<stream:stream xmlns='jabber:client' xmlns:stream='http://etherx.jabber.org/streams' version='1.0'>"
	if !m.noTLS {
		if !answer(r.Header())(header+"<stream:features><starttls xmlns='urn:ietf:params:xml:ns:xmpp-tls'/></stream:features>") ||
			!answer(r.Next())("<proceed xmlns='urn:ietf:params:xml:ns:xmpp-tls'/>") || stops() {
			return
		}
		cert := n.cert
		if m.cert != nil {
			cert = m.cert
		}
		conn = tls.Server(socket, &tls.Config{Certificates: []tls.Certificate{cert.TLS}, SessionTicketsDisabled: true})
		r = wire.NewReader(conn, wire.Limits{})
	}
	if !answer(r.Header())(header+saslFeatures) || !answer(r.Next())("<success xmlns='"+nsSASL+"'/>") ||
		!answer(r.Header())(header+"<stream:features><bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'/>"+m.features+"</stream:features>") {
		return
	}
	bind, err := r.Next()
	const nsBind = "urn:ietf:params:xml:ns:xmpp-bind"
	if answer(bind, err)("<iq type='result' id='bind'><bind xmlns='" + nsBind + "'><jid>bot@example.test/" +
		bind.Child(nsBind, "bind").Child(nsBind, "resource").Text() + "</jid></bind></iq>") {
		n.with(func() { n.latest = conn })
		n.work(conn, r, m.rate)
	}
}

// work answers each request with an empty result. Like a socket's buffer, it takes all
// input at once, however slowly it gets to it.
func (n *network) work(conn net.Conn, r *wire.Reader, rate int) {
	buffer := make(chan wire.Stanza, 4096)
	go func() {
		defer close(buffer)
		for e, err := r.Next(); err == nil; e, err = r.Next() {
			s, _ := wire.DecodeStanza(e)
			buffer <- s
		}
	}()
	for s := range buffer {
		if rate > 0 {
			time.Sleep(time.Duration(s.Size()) * time.Second / time.Duration(rate))
		}
		var deaf bool
		n.with(func() {
			if deaf = n.deaf; s.Child("urn:xmpp:ping", "ping") == nil {
				n.received = append(n.received, s)
			}
		})
		if s.IsRequest() && !deaf {
			_, _ = io.WriteString(conn, s.Result().String())
		}
	}
}

func (n *network) dial(address string, options ...gosrc.DialOption) (*client.Client, error) {
	return n.dialBare(address, append(options, gosrc.WithCertificate(n.cert.PEM))...)
}

func (n *network) dialBare(address string, options ...gosrc.DialOption) (*client.Client, error) {
	ctx, cancel := context.WithTimeout(n.t.Context(), time.Hour)
	defer cancel()
	c, err := gosrc.Dial(ctx, address, "secret", append([]gosrc.DialOption{gosrc.WithResolver(n), gosrc.WithDialer(n.connect), quiet}, options...)...)
	if err == nil {
		n.t.Cleanup(c.Close)
	}
	return c, err
}

func (n *network) bot() *client.Client {
	c, err := n.dial("bot@example.test")
	require.NoError(n.t, err)
	synctest.Wait()
	return c
}

func hours(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Hour)
	t.Cleanup(cancel)
	return ctx
}

func publish(ctx context.Context, c *client.Client, text string) error {
	_, err := c.Node(domain, "n").Publish(ctx, client.Item{ID: "a", Payload: wire.New("urn:test", "p").Add(wire.Text(text))})
	return err
}

func requireReconnected(t *testing.T, l *client.Listener) {
	t.Helper()
	_, err := l.Next(hours(t))
	require.ErrorIs(t, err, client.ErrReconnected)
}

func TestDialRidesOutAFaultAtEveryStepOfALogin(t *testing.T) {
	for step := 1; step <= loginSteps; step++ {
		for _, stall := range []bool{false, true} {
			t.Run(fmt.Sprint(step, stall), func(t *testing.T) {
				virtually(t, func(t *testing.T, n *network) {
					fault := manner{stopAt: step, stall: stall}
					n.next(fault)
					began := time.Now()
					_, err := n.dial("bot@example.test")
					require.ErrorContains(t, err, "logging in as bot@example.test: at example.test:5222")
					if stall {
						require.ErrorIs(t, err, os.ErrDeadlineExceeded)
						assert.Equal(t, 30*time.Second, time.Since(began))
					}

					c := n.bot()
					self, l := c.Self(), c.Listen(client.Filter{})
					n.next(fault, fault)
					n.cut()
					synctest.Wait()
					assert.False(t, c.Connected())
					require.NoError(t, publish(hours(t), c, "x"), "a request waits")
					requireReconnected(t, l)
					assert.True(t, c.Connected())
					assert.Equal(t, self, c.Self())
					time.Sleep(time.Hour)
					assert.Len(t, n.seen().dialed, 5, "one login for each attempt")
				})
			})
		}
	}
}

func TestDialEndsWithItsContextOnlyUntilItIsIn(t *testing.T) {
	virtually(t, func(t *testing.T, n *network) {
		n.next(manner{stopAt: 3, stall: true})
		_, err := n.dial("bot@example.test", gosrc.WithTimeout(2*time.Hour))
		require.ErrorIs(t, err, context.DeadlineExceeded)

		n.with(func() { n.down = func(string) bool { return true } })
		_, err = n.dial("bot@example.test", gosrc.KeepTrying())
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, "connection refused")

		time.AfterFunc(time.Minute, func() { n.with(func() { n.down = nil }) })
		began := time.Now()
		c, err := n.dial("bot@example.test", gosrc.KeepTrying())
		require.NoError(t, err)
		assert.Less(t, time.Since(began), 70*time.Second)
		require.NoError(t, publish(t.Context(), c, "x"))

		n.with(func() { n.down = func(string) bool { return true } })
		n.cut()
		time.Sleep(time.Second)
		err = publish(t.Context(), c, "x")
		require.ErrorIs(t, err, client.ErrDisconnected)
		require.ErrorContains(t, err, "connection refused")
	})
}

func TestDialNoticesASilentLink(t *testing.T) {
	for name, test := range map[string]struct {
		chatter bool
		within  time.Duration
	}{"both ways": {false, 35 * time.Second}, "towards the server": {true, 125 * time.Second}} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(t *testing.T, n *network) {
				c := n.bot()
				time.Sleep(time.Hour)
				require.Len(t, n.seen().dialed, 1, "a quiet link is no dead one")
				n.with(func() { n.deaf = true })
				conn := n.seen().latest
				for range test.within / time.Second {
					if time.Sleep(time.Second); test.chatter {
						_, _ = io.WriteString(conn, "<presence from='a@b'/>")
					}
				}
				require.NoError(t, publish(t.Context(), c, "x"))
				assert.Len(t, n.seen().dialed, 2)
			})
		})
	}
}

func TestDialTakesNoRateLimitForSilence(t *testing.T) {
	virtually(t, func(t *testing.T, n *network) {
		n.next(manner{rate: 3000})
		c := n.bot()
		for range 1000 { // these get no answer
			require.NoError(t, c.Send(t.Context(), wire.Stanza{Kind: wire.Message, To: domain, ID: strings.Repeat("x", 1000)}))
		}
		require.NoError(t, publish(hours(t), c, strings.Repeat("x", 250_000)))
		assert.Len(t, n.seen().dialed, 1)
	})
}

func TestDialEndsForAFatalCause(t *testing.T) {
	failure := func(condition string) manner {
		return manner{stopAt: 5, says: "<failure xmlns='" + nsSASL + "'><" + condition + "/></failure>"}
	}
	held := manner{stopAt: 7, says: "<iq type='error' id='bind'><error type='cancel'><conflict xmlns='" + wire.NSStanzas + "'/></error></iq>"}
	stranger := testenv.NewCertificate(t, nil, "example.test")
	for name, test := range map[string]struct {
		last   string
		logins []manner
		want   error
	}{
		"password":          {logins: []manner{failure("not-authorized")}, want: gosrc.ErrUnauthorized},
		"disabled":          {logins: []manner{failure("account-disabled")}, want: gosrc.ErrUnauthorized},
		"deleted":           {last: streamError("not-authorized"), logins: []manner{failure("not-authorized")}, want: gosrc.ErrUnauthorized},
		"taken":             {last: streamError("conflict"), want: gosrc.ErrReplaced},
		"held for good":     {logins: repeat(held, 1000), want: gosrc.ErrReplaced},
		"held for a while":  {logins: repeat(held, 20)},
		"database is down":  {logins: []manner{failure("temporary-auth-failure")}},
		"shutdown":          {last: streamError("system-shutdown")},
		"a portal":          {logins: []manner{{noTLS: true}, {stopAt: 1, says: "<html><body>"}, {cert: stranger}}},
		"host not yet back": {logins: []manner{{stopAt: 5, says: streamError("host-unknown")}}},
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(t *testing.T, n *network) {
				c := n.bot()
				l := c.Listen(client.Filter{})
				n.next(test.logins...)
				n.say(test.last + " ")
				n.cut()
				if test.want == nil {
					requireReconnected(t, l)
					require.NoError(t, publish(t.Context(), c, "x"))
					return
				}
				synctest.Wait()
				waiting := publish(hours(t), c, "x")
				_, listening := l.Next(hours(t))
				for _, err := range []error{waiting, listening, c.Err(), publish(t.Context(), c, "x")} {
					require.ErrorIs(t, err, test.want)
					require.ErrorIs(t, err, client.ErrClosed)
					assert.False(t, client.Temporary(err))
				}
			})
		})
	}
}

func repeat(m manner, count int) (manners []manner) {
	for range count {
		manners = append(manners, m)
	}
	return manners
}

func TestDialIsNotReplacedByItsOwnLateRequest(t *testing.T) {
	virtually(t, func(t *testing.T, n *network) {
		c := n.bot()
		l := c.Listen(client.Filter{})
		n.next(manner{stopAt: loginSteps, stall: true})
		n.cut()
		requireReconnected(t, l)
		n.say(streamError("conflict"))
		requireReconnected(t, l)
		n.say(streamError("conflict"))
		<-c.Done()
		ended, ok := errors.AsType[*gosrc.StreamError](c.Err())
		require.True(t, ok)
		assert.Equal(t, "conflict", ended.Condition)
	})
}

func TestDialFindsTheServer(t *testing.T) {
	two := []*net.SRV{{Target: "down.example.test.", Port: 1}, {Target: "up.example.test.", Port: 2}}
	const query = "_xmpp-client._tcp.example.test"
	for name, test := range map[string]struct {
		address, server       string
		srv                   []*net.SRV
		asked, dialed, failed string
	}{
		"in order":    {srv: two, asked: query, dialed: "down.example.test.:1 up.example.test.:2"},
		"no record":   {asked: query, dialed: "example.test:5222"},
		"no fallback": {srv: two[:1], asked: query, dialed: "down.example.test.:1", failed: "connection refused"},
		"no service":  {srv: []*net.SRV{{Target: "."}}, asked: query, failed: "serves no XMPP clients"},
		"named":       {srv: two, server: "other.test", dialed: "other.test:5222"},
		"IPv6":        {server: "::1", dialed: "[::1]:5222"},
		"localhost":   {address: "bot@localhost", dialed: "localhost:5222"},
		"IDN":         {address: "bot@bücher.test", asked: "_xmpp-client._tcp.xn--bcher-kva.test", dialed: "xn--bcher-kva.test:5222"},
		"ws":          {server: "ws://example.test/xmpp", failed: "WebSocket"},
		"wss":         {address: "wss://example.test/xmpp", failed: "WebSocket"},
		"URL":         {server: "https://example.test", failed: "neither a host nor"},
		"no account":  {address: "example.test", failed: "user@domain"},
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(t *testing.T, n *network) {
				n.srv, n.down = test.srv, func(address string) bool { return strings.HasPrefix(address, "down.") }
				if test.address == "" {
					test.address = "bot@example.test"
				}
				if _, err := n.dial(test.address, gosrc.WithServer(test.server)); test.failed == "" {
					require.NoError(t, err)
				} else {
					require.ErrorContains(t, err, test.failed)
				}
				assert.Equal(t, test.asked, strings.Join(n.seen().asked, " "))
				assert.Equal(t, test.dialed, strings.Join(n.seen().dialed, " "))
			})
		})
	}
}

func TestDialDemandsTLSForTheDomain(t *testing.T) {
	authority := testenv.NewCertificate(t, nil)
	issued, target := testenv.NewCertificate(t, authority, "example.test"), testenv.NewCertificate(t, authority, "host.example.test")
	nameless := testenv.NewCertificate(t, nil)
	trust := gosrc.WithCertificate(authority.PEM)
	for name, test := range map[string]struct {
		server  manner
		options []gosrc.DialOption
		failed  string
	}{
		"no TLS":             {server: manner{noTLS: true}, failed: "does not offer TLS"},
		"unknown":            {server: manner{cert: issued}, failed: "unknown authority"},
		"private authority":  {server: manner{cert: issued}, options: []gosrc.DialOption{trust}},
		"the SRV target's":   {server: manner{cert: target}, options: []gosrc.DialOption{trust}, failed: "not example.test"},
		"its own":            {server: manner{cert: nameless}, options: []gosrc.DialOption{gosrc.WithCertificate(nameless.PEM)}},
		"another's":          {options: []gosrc.DialOption{trust, gosrc.Insecure()}, failed: "unknown authority"},
		"a path for content": {options: []gosrc.DialOption{gosrc.WithCertificate([]byte("/etc/ca.pem"))}, failed: "content of a PEM file"},
		"insecure":           {options: []gosrc.DialOption{gosrc.Insecure()}},
		"insecure, no TLS":   {server: manner{noTLS: true}, options: []gosrc.DialOption{gosrc.Insecure()}},
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(t *testing.T, n *network) {
				n.srv = []*net.SRV{{Target: "host.example.test.", Port: 5222}}
				n.next(test.server)
				if _, err := n.dialBare("bot@example.test", append(test.options, gosrc.KeepTrying())...); test.failed == "" {
					require.NoError(t, err)
				} else {
					require.ErrorContains(t, err, test.failed)
				}
			})
		})
	}
}

func TestDialRefusesWhatTheServerWouldNotTake(t *testing.T) {
	virtually(t, func(t *testing.T, n *network) {
		c := n.bot()
		assert.Equal(t, client.DefaultStanzaLimit, c.StanzaLimit())
		err := publish(t.Context(), c, strings.Repeat("x", 300_000))
		require.ErrorIs(t, err, client.ErrTooLarge)
		require.ErrorContains(t, err, "262144")
		assert.Len(t, n.seen().received, 1, "only the presence")

		l := c.Listen(client.Filter{})
		n.next(manner{features: "<limits xmlns='urn:xmpp:stream-limits:0'><max-bytes>400000</max-bytes></limits>"})
		n.cut()
		requireReconnected(t, l)
		assert.Equal(t, 400_000, c.StanzaLimit())
		require.NoError(t, publish(t.Context(), c, strings.Repeat("x", 300_000)))
	})
}

func TestDialSendsPresenceUnlessToldNotTo(t *testing.T) {
	virtually(t, func(t *testing.T, n *network) {
		_, err := n.dial("bot@example.test", gosrc.WithoutPresence())
		require.NoError(t, err)
		synctest.Wait()
		assert.Empty(t, n.seen().received)
		n.bot()
		require.Len(t, n.seen().received, 1)
		assert.Equal(t, wire.Presence, n.seen().received[0].Kind)
	})
}

func TestDialSkipsWhatItCannotRead(t *testing.T) {
	virtually(t, func(t *testing.T, n *network) {
		c := n.bot()
		n.say("<unknown xmlns='urn:test'/><message id='m' from='a@b'><p:q/></message><iq type='get' id='i' from='a@b'><p:q/></iq>")
		synctest.Wait()
		require.Len(t, n.seen().received, 2)
		assert.Equal(t, "i", n.seen().received[1].ID)
		require.NoError(t, publish(t.Context(), c, "x"))
		assert.Len(t, n.seen().dialed, 1)
	})
}

func TestDialBelievesOnlyAServerThatKnowsThePassword(t *testing.T) {
	challenge := func(text string) string {
		return "<challenge xmlns='" + nsSASL + "'>" + base64.StdEncoding.EncodeToString([]byte(text)) + "</challenge>"
	}
	for answer, want := range map[string]string{
		"<success xmlns='" + nsSASL + "'/>":   "has not proved",
		challenge("r=a,s=YQ==,"):              "malformed",
		challenge("r=a,s=YQ==,i=99999999999"): "iterations",
		challenge("r=a,s=YQ==,i=4096"):        "nonce",
	} {
		listener := listen(t)
		dialed := background(func() error {
			_, err := gosrc.Dial(patient(t), "bot@example.test", "secret", gosrc.WithServer(listener.Addr().String()), gosrc.Insecure())
			return err
		})
		server := accept(t, listener)
		server.open(wire.NSClient, strings.Replace(saslFeatures, "</mechanism>", "</mechanism><mechanism>SCRAM-SHA-1</mechanism>", 1))
		assert.Equal(t, "SCRAM-SHA-1", server.element().Attr("mechanism"))
		server.say(answer)
		require.ErrorContains(t, receive(t, dialed), want)
	}
}
