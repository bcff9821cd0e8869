package gosrc

import (
	"context"
	"crypto/tls"
	"encoding/xml"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"gosrc.io/xmpp"
	"gosrc.io/xmpp/stanza"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// attachment is one connection of an attached client. The library authenticates and
// binds over it, an element at a time.
type attachment struct {
	*tap
	owner   *botTransport
	stream  *stream
	session atomic.Uint64 // which of the bot's logins this is; zero until it is one

	restarted bool                   // the login got as far as the resource
	offer     *wire.Element          // the features before authentication
	features  *stanza.StreamFeatures // the real ones, after a replay

	mu      sync.Mutex
	script  []*wire.Element // what the library reads next; until then its writes go nowhere
	replays bool
	greeted bool
	lent    bool // the library has the decoder for its authentication
	asked   bool // the library has begun to authenticate
	failed  bool // the library has been shown that the login has failed
}

func newAttachment(owner *botTransport, s *stream) *attachment {
	s.traffic = owner.traffic
	a := &attachment{owner: owner, stream: s}
	a.tap = newTap(a.readElement, a.write, a.hangUp)
	a.divert = func(_ *wire.Element, st wire.Stanza) bool {
		if s.pulse.answer(st) {
			return true
		}
		claimed := owner.client.Claims(st)
		if claimed || st.Kind == wire.Message {
			owner.deliver(arrival{stanza: st})
		}
		return claimed
	}
	return a
}

func (a *attachment) greet(config *tls.Config) (err error) {
	if a.offer, err = a.stream.greet(a.owner.config.Domain, config, !a.owner.config.Insecure); err != nil {
		a.endRead()
		_ = a.close()
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.script, a.greeted = []*wire.Element{a.offer}, true
	return nil
}

func (a *attachment) restart() (string, error) {
	if a.replaying() {
		return a.stream.id, nil
	}
	features, err := a.stream.open(a.owner.config.Domain)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.failed = err != nil; a.failed {
		return "", xmpp.NewConnError(err, false)
	}
	a.script, a.restarted = []*wire.Element{features}, true
	return a.stream.id, nil
}

// replay has the library's next login succeed without a word to the server.
func (a *attachment) replay(session *xmpp.Session) {
	bind := func() *wire.Element { return wire.New(stanza.NSBind, "bind") }
	a.mu.Lock()
	defer a.mu.Unlock()
	a.features, a.replays = new(session.Features), true
	a.script = []*wire.Element{
		a.offer,
		wire.New(stanza.NSSASL, "success"),
		wire.New(stanza.NSStream, "features").Add(bind()),
		wire.New(wire.NSClient, "iq", "type", wire.TypeResult, "id", "bind").Add(bind().Add(wire.New(stanza.NSBind, "jid").Add(wire.Text(session.BindJid)))),
	}
}

func (a *attachment) replaying() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.replays && len(a.script) > 0
}

// nextOfLogin returns what the library reads next. After a failed login it reads on, in
// another goroutine, and would report a second failure.
func (a *attachment) nextOfLogin() *xml.Decoder {
	a.mu.Lock()
	script, failed, early := a.script, a.failed, !a.lent
	a.script, a.lent = script[min(1, len(script)):], a.lent || len(script) == 0
	a.mu.Unlock()
	switch {
	case len(script) > 0:
		return decoderOf(script[0])
	case early: // it takes the decoder for the answer to <auth/> before it sends that
		return lazyDecoder(a.readOfLogin)
	case !failed:
		if e, err := a.readOfLogin(); err == nil {
			return decoderOf(e)
		} else if !a.closing.Load() {
			return errorDecoder(err)
		}
	}
	a.endRead()
	return endDecoder()
}

func (a *attachment) readOfLogin() (*wire.Element, error) {
	e, err := a.stream.answer()
	if e.Is(stanza.NSSASL, "failure") {
		err = saslFailure(e)
	}
	if err != nil {
		a.fail()
	}
	if errors.Is(err, ErrUnauthorized) {
		a.giveUp(err)
		return e, nil // only this is permanent to the library
	}
	return e, err
}

func (a *attachment) fail() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.failed = true
}

// giveUp ends the pubsub client where the library stops reconnecting and tells nobody.
// The failure of a first login is returned by Connect, which may be called again.
func (a *attachment) giveUp(cause error) {
	if self := a.owner.self.Load(); !self.IsZero() {
		a.owner.deliver(arrival{err: fmt.Errorf("gosrc: %s: %w", self, cause)})
	}
}

// start ends the login.
func (a *attachment) start(self wire.JID, session *xmpp.Session, number uint64) {
	if a.features != nil {
		session.Features = *a.features
	}
	session.TlsEnabled = a.stream.secure
	a.skipped = func() { session.SMState.Inbound++ } // XEP-0198 counts every stanza
	a.stream.start(self.Domain(), max(a.owner.config.KeepaliveInterval, a.stream.step))
	a.session.Store(number)
}

func (a *attachment) readElement() (*wire.Element, error) {
	e, err := a.stream.reader.Next()
	if _, skipped := errors.AsType[*wire.Rejected](err); skipped {
		return nil, err
	}
	if err != nil {
		return nil, a.stream.cut(a.stream.explain(err))
	}
	switch ended := streamError(e); {
	case ended == nil:
	case replaced(ended) && a.owner.strays.explain(a.stream):
		return nil, a.stream.cut(ended)
	case replaced(ended):
		a.giveUp(fmt.Errorf("%w: %w", ErrReplaced, a.stream.cut(ended)))
	case tooLarge(a.stream.cut(ended)):
		a.owner.deliver(arrival{err: client.ErrTooLarge})
	}
	return e, nil
}

// write returns when text has been written, as the library's own transport does.
func (a *attachment) write(text string) error {
	if a.session.Load() != 0 {
		err := a.stream.send(context.Background(), append([]byte{}, text...))
		if err == nil {
			_ = a.stream.send(context.Background(), []byte{}) // the reader reports a loss
		}
		return err
	}
	a.mu.Lock()
	greeted, scripted := a.greeted, len(a.script) > 0
	a.asked = a.asked || greeted
	a.mu.Unlock()
	switch {
	case !greeted || a.closing.Load():
		return client.ErrDisconnected
	case scripted:
		return nil
	}
	err := a.stream.say(text)
	if err != nil {
		a.fail()
	}
	return err
}

func (a *attachment) hangUp() error {
	if a.session.Load() != 0 {
		a.stream.finish()
		return nil
	}
	_ = a.stream.cut(client.ErrDisconnected)
	a.mu.Lock()
	noMechanism := a.greeted && !a.asked
	a.mu.Unlock()
	if noMechanism {
		a.giveUp(fmt.Errorf("%w: it offers no mechanism for the credential", ErrUnauthorized))
	}
	// The library's last read must not fall to the next connection.
	select {
	case <-a.readDone:
	case <-time.After(leastStep):
	}
	return nil
}
