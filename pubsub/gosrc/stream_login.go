package gosrc

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"html"
	"os"
	"strconv"
	"strings"
	"time"

	"gosrc.io/xmpp/stanza"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	nsTLS    = "urn:ietf:params:xml:ns:xmpp-tls"
	nsLimits = "urn:xmpp:stream-limits:0"
)

var (
	// ErrUnauthorized says that the server has refused the address or the password.
	ErrUnauthorized = errors.New("the server refused the login")
	// ErrReplaced says that another login has the bot's resource. Taking it back would
	// set the two fighting.
	ErrReplaced = errors.New("another login has taken the resource")

	errNoTLS = errors.New("the server does not offer TLS")
)

// say begins a step of the login.
func (s *stream) say(text string) error {
	_ = s.socket.SetDeadline(time.Now().Add(s.step)) // Write reports a closed socket
	return s.stalled(s.write([]byte(text)))
}

// ask is one step of the login.
func (s *stream) ask(e *wire.Element) (*wire.Element, error) {
	if err := s.say(e.String()); err != nil {
		return nil, err
	}
	return s.answer()
}

func (s *stream) answer() (*wire.Element, error) {
	e, err := s.next()
	if rejected, ok := errors.AsType[*wire.Rejected](err); ok {
		return nil, fmt.Errorf("the server's answer is malformed: %s", rejected.Error()) // and is no stanza error
	}
	return e, s.stalled(err)
}

func (s *stream) stalled(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("no answer within %s: %w", s.step, os.ErrDeadlineExceeded)
	}
	return s.explain(err)
}

// open starts or restarts the stream, and returns its features.
func (s *stream) open(domain string) (features *wire.Element, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("opening the stream: %w", err)
		}
	}()
	err = s.say(fmt.Sprintf("<?xml version='1.0'?><stream:stream to='%s' xmlns='%s' xmlns:stream='%s' version='1.0'>",
		html.EscapeString(domain), stanza.NSClient, stanza.NSStream))
	if err != nil {
		return nil, err
	}
	header, err := s.reader.Header()
	if _, malformed := errors.AsType[*wire.Error](err); malformed || err == nil && !header.Is(stanza.NSStream, "stream") {
		return nil, errors.New("the peer is not an XMPP server")
	}
	if err != nil {
		return nil, s.stalled(err)
	}
	s.id = header.Attr("id")
	if features, err = s.answer(); err == nil && !features.Is(stanza.NSStream, "features") {
		err = unexpected(features)
	}
	return features, err
}

func unexpected(e *wire.Element) error {
	return fmt.Errorf("the server answered with <%.40s/>", e.Name)
}

// greet opens the stream, through TLS if the server offers it, and returns the features
// with which to authenticate.
func (s *stream) greet(domain string, config *tls.Config, demandTLS bool) (*wire.Element, error) {
	features, err := s.open(domain)
	switch {
	case err != nil:
		return nil, err
	case features.Child(nsTLS, "starttls") != nil:
		if err := s.startTLS(config); err != nil {
			return nil, fmt.Errorf("starting TLS: %w", err)
		}
		return s.open(domain)
	case demandTLS:
		return nil, errNoTLS
	}
	return features, nil
}

func (s *stream) startTLS(config *tls.Config) error {
	answer, err := s.ask(wire.New(nsTLS, "starttls"))
	if err != nil {
		return err
	}
	if !answer.Is(nsTLS, "proceed") {
		return unexpected(answer)
	}
	_ = s.socket.SetDeadline(time.Now().Add(s.step)) // Handshake reports a closed socket
	secured := tls.Client(s.socket, config)
	if err := secured.HandshakeContext(s.alive); err != nil {
		return s.stalled(err)
	}
	// A new reader, so that nothing which came in the clear passes for protected.
	s.conn, s.reader, s.secure = secured, wire.NewReader(s, incoming), true
	return nil
}

// errResourceHeld is a server's refusal to end the session that has the resource.
var errResourceHeld = errors.New("the resource is in use")

// bind asks for a resource, and returns the address that the server has bound.
func (s *stream) bind(features *wire.Element, resource string) (wire.JID, error) {
	reply, err := s.request(wire.New(stanza.NSBind, "bind").Add(wire.New(stanza.NSBind, "resource").Add(wire.Text(resource))))
	if err != nil {
		return wire.JID{}, err
	}
	bound := reply.Child(stanza.NSBind, "bind").Child(stanza.NSBind, "jid").Text()
	self, err := wire.AsRouted.ParseJID(strings.TrimSpace(bound))
	if err != nil {
		return wire.JID{}, fmt.Errorf("the server bound %.80q, which is no address", bound)
	}
	// Servers from before RFC 6120 want a session as well.
	if session := features.Child(stanza.NSSession, "session"); session != nil && session.Child(stanza.NSSession, "optional") == nil {
		_, err = s.request(wire.New(stanza.NSSession, "session"))
	}
	return self, err
}

// request is a step of the login that is an IQ. A refusal is returned as text: a
// [*wire.Error] would pass for the answer to one of the bot's own requests.
func (s *stream) request(payload *wire.Element) (wire.Stanza, error) {
	e, err := s.ask(wire.New("", "iq", "type", wire.TypeSet, "id", payload.Name).Add(payload))
	if err != nil {
		return wire.Stanza{}, err
	}
	reply, err := wire.AsRouted.DecodeStanza(e)
	switch refusal := reply.Err(); {
	case err != nil || reply.ID != payload.Name:
		return reply, unexpected(e)
	case refusal == nil:
		return reply, nil
	case refusal.Condition == wire.Conflict:
		return reply, errResourceHeld
	default:
		return reply, fmt.Errorf("the server refused: %s", refusal.Error())
	}
}

// announcedLimit returns the size of the largest stanza by XEP-0478, or else fallback.
func announcedLimit(features *wire.Element, fallback int) int {
	limit, _ := strconv.Atoi(strings.TrimSpace(features.Child(nsLimits, "limits").Child(nsLimits, "max-bytes").Text())) // zero if malformed
	return cmp.Or(max(limit, 0), fallback)
}
