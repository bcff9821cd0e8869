package gosrc

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"time"
)

// DialOption changes how [Dial] connects.
type DialOption func(*dialConfig)

type dialConfig struct {
	server     string
	resolver   Resolver
	dial       func(ctx context.Context, network, address string) (net.Conn, error)
	tls        *tls.Config
	trusted    [][]byte
	insecure   bool
	timeout    time.Duration
	logger     *slog.Logger
	keepTrying bool
	noPresence bool
}

// Resolver looks up SRV records, in the order in which to try them, as a [net.Resolver] does.
type Resolver interface {
	LookupSRV(ctx context.Context, service, proto, name string) (string, []*net.SRV, error)
}

// WithServer names the server as host or host:port, in place of the SRV records. Its
// certificate must still be for the address's domain. Empty changes nothing.
func WithServer(server string) DialOption { return func(c *dialConfig) { c.server = server } }

// WithCertificate trusts the certificates in pem, in place of the system's. One may be a
// private authority's, or the server's own, which then counts whatever names it holds.
func WithCertificate(pem []byte) DialOption {
	return func(c *dialConfig) { c.trusted = append(c.trusted, pem) }
}

// WithTLS sets the rest of the TLS configuration, such as a client certificate.
func WithTLS(config *tls.Config) DialOption { return func(c *dialConfig) { c.tls = config } }

// Insecure accepts a server that offers no TLS, and any certificate unless
// [WithCertificate] or [WithTLS] says which. Whoever is on the path can then take over
// the account, so it is for tests and loopback.
func Insecure() DialOption { return func(c *dialConfig) { c.insecure = true } }

// WithTimeout sets how long a step of the login may take, and how long the server may be
// silent, though pinged, before it counts as gone. The default is 30 seconds. Each 64 KiB
// that the server has yet to read add as much again, because servers limit a client's rate.
func WithTimeout(timeout time.Duration) DialOption {
	return func(c *dialConfig) { c.timeout = timeout }
}

// WithLogger sets where losses and failed logins are logged, in place of [slog.Default].
func WithLogger(logger *slog.Logger) DialOption { return func(c *dialConfig) { c.logger = logger } }

// WithResolver sets what looks up the SRV records, in place of [net.DefaultResolver].
func WithResolver(resolver Resolver) DialOption {
	return func(c *dialConfig) { c.resolver = resolver }
}

// WithDialer sets what opens each connection, for example through a proxy.
func WithDialer(dial func(ctx context.Context, network, address string) (net.Conn, error)) DialOption {
	return func(c *dialConfig) { c.dial = dial }
}

// KeepTrying makes [Dial] treat the first login like later ones, and try until its context
// ends, for a bot that may start before its server.
func KeepTrying() DialOption { return func(c *dialConfig) { c.keepTrying = true } }

// WithoutPresence leaves out the presence that follows each login. The account's contacts
// then do not see the bot, and it is sent neither the account's waiting messages nor
// events for the bare address.
func WithoutPresence() DialOption { return func(c *dialConfig) { c.noPresence = true } }
