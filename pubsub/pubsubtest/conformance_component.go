package pubsubtest

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"io"
	"net"
	"testing"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// ComponentTarget reaches a service through the XMPP server at addr, which it
// joins as the external component (XEP-0114) for domain. The cases' users are
// at that domain, so the server needs no accounts for them.
func ComponentTarget(addr, secret string, domain, service wire.JID) Target {
	const patience = 10 * time.Second
	open := func(t *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
		conn, err := net.DialTimeout("tcp", addr, patience)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		r := wire.NewReader(conn, wire.Limits{})
		if err := errors.Join(conn.SetDeadline(time.Now().Add(patience)), handshake(conn, r, domain, secret), conn.SetDeadline(time.Time{})); err != nil {
			t.Fatalf("joining %s as %s: %v", addr, domain, err)
		}
		done := make(chan error, 1)
		go func() { done <- relay(r, deliver) }()
		t.Cleanup(func() {
			// Wait for the server to let go of the domain, which the next case needs.
			_ = conn.SetDeadline(time.Now().Add(patience))
			_, _ = io.WriteString(conn, "</stream:stream>")
			if err := <-done; err != nil {
				t.Errorf("reading from %s: %v", addr, err)
			}
		})
		return func(s wire.Stanza) error {
			_, err := conn.Write(s.Append(nil))
			return err
		}
	}
	return Target{Open: open, Service: service, Domain: domain}
}

func handshake(w io.Writer, r *wire.Reader, domain wire.JID, secret string) error {
	const open = `<stream:stream xmlns='jabber:component:accept' xmlns:stream='http://etherx.jabber.org/streams' to='%s'>`
	if _, err := fmt.Fprintf(w, open, escapeXML(domain.String())); err != nil {
		return err
	}
	header, err := r.Header()
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintf(w, "<handshake>%x</handshake>", sha1.Sum([]byte(header.Attr("id")+secret))); err != nil {
		return err
	}
	answer, err := r.Next()
	if err == nil && answer.Name != "handshake" {
		return fmt.Errorf("the server answered %s", answer)
	}
	return err
}

// relay delivers stanzas until the stream ends.
func relay(r *wire.Reader, deliver func(wire.Stanza)) error {
	for {
		e, err := r.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		s, err := wire.DecodeStanza(e)
		if err != nil {
			return fmt.Errorf("%s: %w", e, err)
		}
		deliver(s)
	}
}
