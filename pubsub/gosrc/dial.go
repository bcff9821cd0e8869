package gosrc

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// heldFor is how long a server may refuse the resource to a bot that has had it. Its own
// lost session holds it until the server notices, which takes Prosody 14 minutes.
const heldFor = 20 * time.Minute

// Dial logs in as address, such as "bot@example.org", and returns a client that stays
// logged in until it is closed. The context bounds only this first login.
//
// Dial finds the server by the domain's SRV records, demands TLS with a certificate for
// that domain, and authenticates by SCRAM, or else PLAIN. If the address has no resource,
// it makes one up and keeps it.
//
// When the connection is lost or falls silent, the client logs that and logs in again,
// first within a second and then at most ten seconds apart. Requests wait for it, and
// listeners get [client.ErrReconnected]. Only [ErrUnauthorized] and [ErrReplaced] end the
// client; every call and every Run then returns an error that matches the cause.
func Dial(ctx context.Context, address, password string, options ...DialOption) (*client.Client, error) {
	d, err := newDialer(address, password, options)
	if err != nil {
		return nil, fmt.Errorf("gosrc: %w", err)
	}
	var first *login
	if d.keepTrying {
		first, err = d.persist(ctx, func(error) {})
	} else {
		first, err = d.attempt(ctx)
	}
	if err != nil {
		return nil, err
	}
	return client.Own(newDialed(d, first)), nil
}

// dialer makes one account's logins, one at a time.
type dialer struct {
	dialConfig
	address  wire.JID
	password string
	tls      *tls.Config
	delays   backoff.ExponentialBackOff

	proven bool // a login has succeeded
	strays strays
}

// login is a stream that is logged in.
type login struct {
	*stream
	self  wire.JID
	limit int
}

func newDialer(address, password string, options []DialOption) (d *dialer, err error) {
	d = &dialer{password: password, delays: backoff.ExponentialBackOff{
		InitialInterval: 100 * time.Millisecond, MaxInterval: 6500 * time.Millisecond, Multiplier: 1.6, RandomizationFactor: 0.5,
	}}
	d.delays.Reset()
	for _, option := range options {
		option(&d.dialConfig)
	}
	d.timeout, d.logger = cmp.Or(max(d.timeout, 0), 30*time.Second), cmp.Or(d.logger, slog.Default())
	if d.resolver == nil {
		d.resolver = net.DefaultResolver
	}
	if d.dial == nil {
		d.dial = new(net.Dialer).DialContext
	}
	if isWebSocket(address) {
		return nil, errWebSocket
	}
	if d.address, err = wire.Stringprep.ParseJID(address); err != nil {
		return nil, err
	}
	switch {
	case d.address.Local() == "":
		return nil, fmt.Errorf("%q names no account; write it as user@domain", address)
	case password == "":
		return nil, errors.New("the password is empty")
	case d.address.IsBare():
		d.address, err = d.address.WithResource("pubsubx-" + strings.ToLower(rand.Text()[:10]))
	}
	if err == nil && d.server != "" {
		d.server, err = hostPort(d.server)
	}
	if err == nil {
		d.tls, err = d.tlsFor(hostOf(d.address))
	}
	return d, err
}

// persist tries to log in until that is hopeless or ctx ends.
func (d *dialer) persist(ctx context.Context, failed func(error)) (*login, error) {
	var last error
	for began := time.Now(); ; {
		l, err := d.attempt(ctx)
		if !errors.Is(err, errResourceHeld) {
			began = time.Now()
		} else if time.Since(began) >= heldFor {
			err = fmt.Errorf("%w: %w", ErrReplaced, err)
		}
		switch {
		case err == nil || d.hopeless(err):
			return l, err
		case ctx.Err() != nil:
			return nil, fmt.Errorf("%w: %w", cmp.Or(last, err), ctx.Err())
		}
		last = err
		failed(err)
		d.logger.Warn("gosrc: cannot log in; will try again", "error", err)
		if !d.pause(ctx) {
			return nil, fmt.Errorf("%w: %w", last, ctx.Err())
		}
	}
}

func (d *dialer) pause(ctx context.Context) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d.delays.NextBackOff()):
		return true
	}
}

// hopeless says whether another login would fail too. What looks like a wrong setting
// passes once the settings have worked: a certificate gets renewed, a portal goes away.
func (d *dialer) hopeless(err error) bool {
	if errors.Is(err, ErrUnauthorized) || errors.Is(err, ErrReplaced) {
		return true
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return !d.proven && (untrusted || errors.Is(err, errNoTLS) || misconfigured(err))
}

// attempt tries each of the domain's servers once.
func (d *dialer) attempt(ctx context.Context) (*login, error) {
	servers, err := d.locate(ctx, hostOf(d.address))
	failures := []error{err}
	for _, server := range servers {
		l, err := d.logIn(ctx, server)
		if err == nil {
			d.proven = true
			return l, nil
		}
		failures = append(failures, fmt.Errorf("at %s: %w", server, err))
		if errors.Is(err, ErrUnauthorized) || ctx.Err() != nil {
			break
		}
	}
	return nil, fmt.Errorf("gosrc: logging in as %s: %w", d.address.Bare(), errors.Join(failures...))
}

func (d *dialer) logIn(ctx context.Context, server string) (*login, error) {
	connecting, cancel := context.WithTimeout(ctx, d.timeout)
	defer cancel()
	socket, err := d.dial(connecting, "tcp", server)
	if err != nil {
		return nil, err
	}
	l := &login{stream: newStream(socket, d.timeout)}
	release := context.AfterFunc(ctx, func() { _ = l.cut(ctx.Err()) })
	if err = d.negotiate(l); !release() && err == nil {
		err = ctx.Err()
	}
	if err != nil {
		_ = l.cut(err)
		return nil, err
	}
	l.start(l.self.Domain(), d.timeout)
	return l, nil
}

func (d *dialer) negotiate(l *login) error {
	domain := d.address.Domain().String()
	features, err := l.greet(domain, d.tls, !d.insecure)
	if err != nil {
		return err
	}
	if err := l.authenticate(features, d.address.Local(), d.password); err != nil {
		return fmt.Errorf("authenticating: %w", err)
	}
	if features, err = l.open(domain); err != nil {
		return err
	}
	l.limit = announcedLimit(features, client.DefaultStanzaLimit)
	if l.self, err = l.bind(features, d.address.Resource()); err != nil {
		if !errors.Is(err, errResourceHeld) {
			d.strays++
		}
		return fmt.Errorf("binding the resource: %w", err)
	}
	if d.noPresence {
		return nil
	}
	return l.say("<presence/>")
}
