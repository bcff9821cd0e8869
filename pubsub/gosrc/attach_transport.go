package gosrc

import (
	"crypto/tls"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// leastStep is the least time for a step of a login. A ConnectTimeout that was chosen
// for TCP alone may be too short for a server that hashes a password.
const leastStep = 15 * time.Second

// botTransport stands in for an xmpp.Client's transport across its connections.
type botTransport struct {
	xc      *xmpp.Client
	config  *xmpp.Config
	address string
	traffic io.Writer
	client  *client.Client
	in      chan arrival

	self    atomic.Pointer[wire.JID]
	dialing atomic.Bool
	current atomic.Pointer[attachment] // the latest connection

	// These belong to the goroutine that connects, and then to the one that reads.
	hooked, resuming bool
	logins           uint64
	strays           strays
}

// online returns the connection if it is logged in.
func (t *botTransport) online() *attachment {
	if conn := t.current.Load(); conn != nil && conn.session.Load() != 0 && !conn.closing.Load() && conn.stream.alive.Err() == nil {
		return conn
	}
	return nil
}

// Connect implements xmpp.Transport. It goes as far as the features after TLS, because
// the library takes any failure up to there for permanent.
func (t *botTransport) Connect() (string, error) {
	if !t.dialing.CompareAndSwap(false, true) {
		return "", xmpp.NewConnError(errors.New("already connecting"), true)
	}
	defer t.dialing.Store(false)
	conn := t.current.Load()
	if conn == nil || !conn.replaying() {
		if conn != nil && !conn.closing.Load() {
			return "", xmpp.NewConnError(errors.New("already connected"), true)
		}
		var err error
		if conn, err = t.dial(); err != nil {
			return "", xmpp.NewConnError(err, t.logins == 0)
		}
	}
	if t.xc.Session != nil {
		t.xc.Session.TlsEnabled = false // or the library would restart the stream
	}
	t.hook()
	return conn.stream.id, nil
}

func (t *botTransport) dial() (*attachment, error) {
	if old := t.current.Load(); old != nil {
		_ = old.close() // waits for the closing to finish
		if old.session.Load() == 0 && old.restarted {
			t.strays++
		}
	}
	timeout := time.Duration(t.config.ConnectTimeout) * time.Second
	socket, err := net.DialTimeout("tcp", t.address, timeout)
	if err != nil {
		return nil, err
	}
	conn := newAttachment(t, newStream(socket, max(timeout, leastStep)))
	t.current.Store(conn)
	config := new(tls.Config)
	if t.config.TLSConfig != nil {
		config = t.config.TLSConfig.Clone()
	}
	if config.ServerName == "" {
		config.ServerName = t.config.Domain
	}
	return conn, conn.greet(config)
}

// hook borrows the client's hooks until the login that has begun succeeds. Doing
// so this late lets the bot set its own at any time.
func (t *botTransport) hook() {
	if t.hooked {
		return
	}
	t.hooked = true
	connected, resumed := t.xc.PostConnectHook, t.xc.PostResumeHook
	restore := func() { t.xc.PostConnectHook, t.xc.PostResumeHook, t.hooked = connected, resumed, false }
	t.xc.PostConnectHook = func() error {
		restore()
		err := t.loggedIn()
		if err == nil && connected != nil && !t.resuming {
			err = connected()
		}
		if err != nil {
			t.abandon()
		}
		return err
	}
	t.xc.PostResumeHook = func() error {
		restore()
		// Only Connect starts the read loop, so it is shown a login that needs no server.
		t.current.Load().replay(t.xc.Session)
		t.resuming = true
		err := t.xc.Connect()
		t.resuming = false
		if err == nil && resumed != nil {
			err = resumed()
		}
		return err
	}
}

// abandon closes a connection that the library will not read.
func (t *botTransport) abandon() {
	t.current.Load().endRead()
	_ = t.Close()
}

func (t *botTransport) loggedIn() error {
	self, err := wire.AsRouted.ParseJID(t.xc.Session.BindJid)
	if err != nil {
		return fmt.Errorf("gosrc: the address that the server bound: %w", err)
	}
	t.logins++
	t.self.Store(&self)
	t.current.Load().start(self, t.xc.Session, t.logins)
	if t.logins > 1 {
		t.deliver(arrival{err: client.ErrReconnected})
	}
	return nil
}

func (t *botTransport) deliver(a arrival) {
	select {
	case t.in <- a:
	case <-t.client.Done():
	}
}

// GetDecoder implements xmpp.Transport.
func (t *botTransport) GetDecoder() *xml.Decoder {
	conn := t.current.Load()
	if conn.session.Load() == 0 {
		return conn.nextOfLogin()
	}
	return conn.next()
}

// StartStream implements xmpp.Transport.
func (t *botTransport) StartStream() (string, error) { return t.current.Load().restart() }

// Write implements xmpp.Transport.
func (t *botTransport) Write(p []byte) (int, error) {
	conn := t.current.Load()
	if conn == nil {
		return 0, client.ErrDisconnected
	}
	if err := conn.write(string(p)); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Close implements xmpp.Transport.
func (t *botTransport) Close() error {
	conn := t.current.Load()
	if conn == nil {
		return nil
	}
	conn.wanted.Store(true)
	return conn.close()
}

// IsSecure implements xmpp.Transport.
func (t *botTransport) IsSecure() bool { return t.current.Load().stream.secure }

// LogTraffic implements xmpp.Transport.
func (t *botTransport) LogTraffic(w io.Writer) { t.traffic = w }

// The stream sees to TLS, pings and the closing tag, and the library reads only through
// GetDecoder.

func (*botTransport) DoesStartTLS() bool       { return true }
func (*botTransport) StartTLS() error          { return xmpp.ErrTLSNotSupported }
func (*botTransport) Ping() error              { return nil }
func (*botTransport) ReceivedStreamClose()     {}
func (*botTransport) Read([]byte) (int, error) { return 0, errors.ErrUnsupported }
