package server

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/xml"
	"errors"
	"io"
	"net"
	"time"

	"mellium.im/sasl"
	"mellium.im/xmlstream"
	"mellium.im/xmpp"
	"mellium.im/xmpp/jid"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// What a client may use up before it has logged in.
const (
	loginTime  = 30 * time.Second
	loginBytes = 64 << 10
)

// login has mellium negotiate the stream, and returns a reader of the stanzas that
// follow. If it sets c.jid, the session is registered, even if it then fails.
func (s *Server) login(ctx context.Context, c *session) (*wire.Reader, error) {
	ctx, cancel := context.WithTimeout(ctx, loginTime)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = c.conn.Close() })()

	conn := &loginConn{Conn: c.conn, in: bufio.NewReader(c.conn)}
	var domain string // as the client's stream header has it
	var account wire.JID
	features := []xmpp.StreamFeature{
		xmpp.SASLServer(func(n *sasl.Negotiator) (ok bool) {
			conn.taken = nil // the stream starts again here
			user, password, identity := n.Credentials()
			account, ok = s.authenticate(string(user), string(identity), password)
			return ok && domain == s.config.Domain.String()
		}, sasl.Plain),
		xmpp.BindCustom(func(_ jid.JID, resource string) (jid.JID, error) {
			full, err := account.WithResource(cmp.Or(resource, rand.Text()[:8]))
			if err != nil {
				return jid.JID{}, err
			}
			s.register(c, full)
			return jid.Parse(full.String())
		}),
	}
	for _, feature := range rosterFeatures() {
		features = append(features, announcement(feature))
	}
	negotiator := xmpp.NewNegotiator(func(session *xmpp.Session, _ *xmpp.StreamConfig) xmpp.StreamConfig {
		if session != nil {
			domain = session.LocalAddr().String()
		}
		return xmpp.StreamConfig{Features: features}
	})
	// Loopback counts as secure, without which SASL is not offered. Mellium must not
	// see ctx end: even after it has returned, that can make it interrupt the connection.
	if _, err := xmpp.ReceiveSession(context.WithoutCancel(ctx), conn, xmpp.Secure, negotiator); err != nil {
		return nil, err
	}

	// The reader goes over the stream header and the bind request again, to learn
	// the namespaces that the header declares.
	limits := s.pubsub.Limits()
	r := wire.NewReader(io.MultiReader(bytes.NewReader(conn.taken), conn.in), wire.Limits{Size: limits.StanzaSize, Depth: limits.Depth})
	if _, err := r.Header(); err != nil {
		return nil, err
	}
	_, err := r.Next()
	return r, err
}

// authenticate checks the three parts of SASL PLAIN. Nobody may act as another.
func (s *Server) authenticate(user, identity string, password []byte) (wire.JID, bool) {
	account, err := s.accountOf(user)
	return account, err == nil && s.isAccount(account) &&
		(identity == "" || identity == account.String()) &&
		subtle.ConstantTimeCompare(password, []byte(s.config.Password)) == 1
}

// announcement is a stream feature with nothing to negotiate.
func announcement(feature *wire.Element) xmpp.StreamFeature {
	return xmpp.StreamFeature{
		Name:      xml.Name{Space: feature.Space, Local: feature.Name},
		Necessary: xmpp.Authn,
		List: func(_ context.Context, w xmlstream.TokenWriter, start xml.StartElement) (bool, error) {
			var children []xml.TokenReader
			for child := range feature.Elements() {
				children = append(children, xmlstream.Wrap(nil, xml.StartElement{Name: xml.Name{Local: child.Name}}))
			}
			_, err := xmlstream.Copy(w, xmlstream.Wrap(xmlstream.MultiReader(children...), start))
			return false, err
		},
	}
}

// loginConn keeps what mellium reads. As it is an [io.ByteReader], encoding/xml does
// not read ahead, and a stanza sent right behind the bind request is not lost.
type loginConn struct {
	net.Conn
	in    *bufio.Reader
	taken []byte
}

func (c *loginConn) ReadByte() (byte, error) {
	if len(c.taken) >= loginBytes {
		return 0, errors.New("the login is too long")
	}
	b, err := c.in.ReadByte()
	// Mellium takes white space between elements for an error.
	for err == nil && b <= ' ' && (len(c.taken) == 0 || c.taken[len(c.taken)-1] == '>') {
		b, err = c.in.ReadByte()
	}
	if err == nil {
		c.taken = append(c.taken, b)
	}
	return b, err
}

func (c *loginConn) Read(p []byte) (n int, err error) {
	if len(p) == 0 {
		return 0, nil
	}
	if p[0], err = c.ReadByte(); err != nil {
		return 0, err
	}
	return 1, nil
}
