package gosrc

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/idna"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const clientPort = "5222"

var errWebSocket = errors.New("XMPP over WebSocket is not supported; name the server's port for clients, as host:" + clientPort)

func isWebSocket(address string) bool {
	address = strings.ToLower(address)
	return strings.HasPrefix(address, "ws:/") || strings.HasPrefix(address, "wss:/")
}

// hostOf returns an address's domain as DNS and certificates spell it.
func hostOf(j wire.JID) string {
	host := strings.Trim(j.Domain().String(), "[]")
	if ascii, err := idna.ToASCII(host); err == nil {
		return ascii
	}
	return host
}

// hostPort reads a server as people write it.
func hostPort(server string) (string, error) {
	if isWebSocket(server) {
		return "", errWebSocket
	}
	host, port, err := net.SplitHostPort(server)
	if err != nil {
		host, port = strings.Trim(server, "[]"), clientPort
	}
	_, notIP := netip.ParseAddr(host)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil || notIP != nil && strings.ContainsAny(host, ":/@ ") {
		return "", fmt.Errorf("the server %q is neither a host nor a host:port", server)
	}
	return net.JoinHostPort(host, port), nil
}

// locate returns where to connect, in order, by RFC 6120 §3.2.
func (c *dialConfig) locate(ctx context.Context, host string) ([]string, error) {
	if c.server != "" {
		return []string{c.server}, nil
	}
	var records []*net.SRV
	if _, notIP := netip.ParseAddr(host); notIP != nil && host != "localhost" {
		ctx, cancel := context.WithTimeout(ctx, c.timeout)
		defer cancel()
		// Without an answer the domain itself is tried, and with a partial one the rest.
		_, records, _ = c.resolver.LookupSRV(ctx, "xmpp-client", "tcp", host)
	}
	if len(records) == 0 {
		return []string{net.JoinHostPort(host, clientPort)}, nil
	}
	var servers []string
	for _, r := range records {
		if r.Target != "." {
			servers = append(servers, net.JoinHostPort(r.Target, strconv.Itoa(int(r.Port))))
		}
	}
	if servers == nil {
		return nil, fmt.Errorf("the SRV record of %s says that it serves no XMPP clients", host)
	}
	return servers, nil
}

// tlsFor returns the configuration that checks the server of a domain. The name to check
// is never an SRV target, since DNS is not to be trusted.
func (c *dialConfig) tlsFor(host string) (*tls.Config, error) {
	config := &tls.Config{InsecureSkipVerify: c.insecure}
	if c.tls != nil {
		config = c.tls.Clone()
	}
	config.ServerName = cmp.Or(config.ServerName, host)
	if c.trusted == nil {
		return config, nil
	}
	trusted, err := parseCertificates(c.trusted)
	if err != nil {
		return nil, err
	}
	name, also := config.ServerName, config.VerifyConnection
	config.InsecureSkipVerify = true // verify takes its place
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if err := verify(state.PeerCertificates, trusted, name); err != nil || also == nil {
			return err
		}
		return also(state)
	}
	return config, nil
}

func parseCertificates(files [][]byte) (all []*x509.Certificate, _ error) {
	for _, file := range files {
		before := len(all)
		for block, rest := pem.Decode(file); block != nil; block, rest = pem.Decode(rest) {
			if block.Type != "CERTIFICATE" { // ejabberd keeps its key in the same file
				continue
			}
			certificate, err := x509.ParseCertificate(block.Bytes)
			if err != nil {
				return nil, fmt.Errorf("the certificate to trust: %w", err)
			}
			all = append(all, certificate)
		}
		if len(all) == before {
			return nil, errors.New("WithCertificate needs the content of a PEM file, with a BEGIN CERTIFICATE line")
		}
	}
	return all, nil
}

// verify accepts a chain that leads to a trusted certificate, or begins with one: those
// that servers make for themselves often hold no name that could be checked.
func verify(chain, trusted []*x509.Certificate, name string) error {
	if slices.ContainsFunc(trusted, chain[0].Equal) {
		return nil
	}
	options := x509.VerifyOptions{DNSName: name, Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool()}
	for _, certificate := range trusted {
		options.Roots.AddCert(certificate)
	}
	for _, certificate := range chain[1:] {
		options.Intermediates.AddCert(certificate)
	}
	if _, err := chain[0].Verify(options); err != nil {
		return &tls.CertificateVerificationError{UnverifiedCertificates: chain, Err: err}
	}
	return nil
}
