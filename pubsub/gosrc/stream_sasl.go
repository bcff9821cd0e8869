package gosrc

import (
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
	"gosrc.io/xmpp/stanza"
	"mellium.im/sasl"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// maxIterations bounds the work that a SCRAM challenge can demand, which no deadline
// interrupts. Servers ask for 4,096 or 10,000.
const maxIterations = 5_000_000

// authenticate proves the password by the best mechanism on offer.
//
// It binds no channel: in TLS 1.3, servers offer the -PLUS mechanisms without saying
// which binding they mean.
func (s *stream) authenticate(features *wire.Element, user, password string) error {
	var offered []string
	for e := range features.Child(stanza.NSSASL, "mechanisms").All(stanza.NSSASL, "mechanism") {
		offered = append(offered, strings.TrimSpace(e.Text()))
	}
	for _, mechanism := range []sasl.Mechanism{sasl.ScramSha256, sasl.ScramSha1, sasl.Plain} {
		if slices.Contains(offered, mechanism.Name) {
			return s.negotiate(mechanism, user, password)
		}
	}
	return fmt.Errorf("the server offers neither SCRAM nor PLAIN, but %.200q", offered)
}

func (s *stream) negotiate(mechanism sasl.Mechanism, user, password string) error {
	if mechanism.Name != sasl.Plain.Name { // there it is the server's job
		password = prepare(password)
	}
	negotiator := sasl.NewClient(mechanism, sasl.Credentials(func() (_, _, _ []byte) {
		return []byte(user), []byte(password), nil
	}))
	more, response, err := negotiator.Step(nil)
	for e := wire.New(stanza.NSSASL, "auth", "mechanism", mechanism.Name); err == nil; e = wire.New(stanza.NSSASL, "response") {
		var answer *wire.Element
		if answer, err = s.ask(e.Add(wire.Text(base64.StdEncoding.EncodeToString(response)))); err != nil {
			break
		}
		success := answer.Is(stanza.NSSASL, "success")
		switch {
		case answer.Is(stanza.NSSASL, "failure"):
			return saslFailure(answer)
		case more && (success || answer.Is(stanza.NSSASL, "challenge")):
			more, response, err = scramStep(negotiator, answer.Text())
		case !success:
			return unexpected(answer)
		}
		if success && (more || err != nil) {
			return errors.New("the server has not proved that it knows the password")
		}
		if success {
			return nil
		}
	}
	return err
}

// scramStep looks a challenge over first: on a malformed one the library never returns.
func scramStep(negotiator *sasl.Negotiator, encoded string) (more bool, response []byte, err error) {
	challenge, err := base64.StdEncoding.DecodeString(strings.TrimSpace(encoded))
	if err != nil {
		return false, nil, fmt.Errorf("the server's challenge: %w", err)
	}
	for field := range strings.SplitSeq(string(challenge), ",") {
		if len(field) < 3 || field[1] != '=' {
			return false, nil, errors.New("the server's challenge is malformed")
		}
		if n, err := strconv.Atoi(field[2:]); field[0] == 'i' && (err != nil || n < 1 || n > maxIterations) {
			return false, nil, fmt.Errorf("the server asks for %.20q iterations", field[2:])
		}
	}
	return negotiator.Step(challenge)
}

// saslFailure reads a <failure/>. By RFC 6120 §6.5, a condition that is not known counts
// as not-authorized.
func saslFailure(e *wire.Element) error {
	condition := "not-authorized"
	for child := range e.Elements() {
		if child.Space == stanza.NSSASL && child.Name != "text" {
			condition = child.Name
		}
	}
	cause := condition
	if text := e.Child(stanza.NSSASL, "text").Text(); text != "" {
		cause += fmt.Sprintf(" (%.200q)", text)
	}
	if condition == "temporary-auth-failure" || condition == "aborted" {
		return errors.New(cause)
	}
	return fmt.Errorf("%w: %s", ErrUnauthorized, cause)
}

// prepare maps a password as SASLprep does, and so as the server did when it hashed it.
func prepare(password string) string {
	return norm.NFKC.String(strings.Map(func(r rune) rune {
		switch {
		case strings.ContainsRune("\u00ad\u034f\u1806\u200b\u200c\u200d\u2060\ufeff", r), '\u180b' <= r && r <= '\u180d', '\ufe00' <= r && r <= '\ufe0f':
			return -1
		case unicode.Is(unicode.Zs, r):
			return ' '
		}
		return r
	}, password))
}
