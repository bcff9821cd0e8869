package server

import (
	"cmp"
	"context"
	"errors"

	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

const (
	nsPing    = "urn:xmpp:ping"
	nsSession = "urn:ietf:params:xml:ns:xmpp-session"
)

// route handles a stanza from a client, and answers it with an error if that fails.
func (s *Server) route(ctx context.Context, c *session, st wire.Stanza) {
	err := s.dispatch(ctx, c, st)
	if err == nil {
		return
	}
	refusal, ok := errors.AsType[*wire.Error](err)
	if !ok {
		s.report(err)
		refusal = wire.NewError(wire.Wait, wire.InternalServerError, "")
	}
	if mayBounce(st) {
		c.send(st.Refuse(refusal))
	}
}

func (s *Server) dispatch(ctx context.Context, c *session, st wire.Stanza) error {
	if st.Kind == wire.Presence {
		return s.handlePresence(ctx, c, st)
	}
	st.To = cmp.Or(st.To, c.jid.Bare())
	switch {
	case st.Kind == wire.IQ && st.To == s.config.Domain && !st.IsRequest():
		return s.learnCapabilities(ctx, c, st)
	case st.IsRequest() && st.Child(nsSession, "session") != nil && st.To.IsBare():
		c.send(st.Result()) // RFC 3921's sessions, which old clients still ask for
		return nil
	case st.IsRequest() && st.To == s.config.Domain:
		return s.answer(c, st)
	case st.IsRequest() && st.To == c.jid.Bare() && st.Child(seq.NSRoster, "query") != nil:
		return s.serveRoster(ctx, c, st)
	case st.To == s.address, st.Kind == wire.IQ && s.isAccount(st.To):
		return s.toPubSub(ctx, st)
	}
	// A message to an account may be for its service: a bounce, or an approval.
	if err := s.toPubSub(ctx, st); err != nil {
		return err
	}
	if refusal := s.deliver(st); refusal != nil {
		return refusal
	}
	return nil
}

// answer serves the requests that are addressed to the server itself.
func (s *Server) answer(c *session, iq wire.Stanza) error {
	query := iq.First()
	switch {
	case iq.Type != wire.TypeGet:
		return errUnavailable()
	case query.Attr("node") != "":
		return wire.NewError(wire.Cancel, wire.ItemNotFound, "the server has no nodes")
	case query.Is(nsPing, "ping"):
		c.send(iq.Result())
	case query.Is(wire.NSDiscoItems, "query"):
		c.send(iq.Result(wire.New(wire.NSDiscoItems, "query").Add(wire.New(wire.NSDiscoItems, "item", "jid", s.address.String()))))
	case query.Is(wire.NSDiscoInfo, "query"):
		info := wire.New(wire.NSDiscoInfo, "query").Add(wire.New(wire.NSDiscoInfo, "identity", "category", "server", "type", "im"))
		for _, feature := range []string{wire.NSDiscoInfo, wire.NSDiscoItems, nsPing} {
			info.Add(wire.New(wire.NSDiscoInfo, "feature", "var", feature))
		}
		c.send(iq.Result(info))
	default:
		return errUnavailable()
	}
	return nil
}

// deliver queues a stanza for the clients that it is addressed to, after RFC 6121
// §8.5, and returns the error to bounce it with, if any. It never blocks.
func (s *Server) deliver(st wire.Stanza) *wire.Error {
	if domain := st.To.Domain(); domain != s.config.Domain && domain != s.address {
		return wire.NewError(wire.Cancel, wire.RemoteServerNotFound, "this server talks to no other")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.session(st.To); c != nil {
		c.send(st)
		return nil
	}
	switch {
	case st.Kind == wire.Presence:
		for _, c := range s.sessions[st.To] {
			if c.available() {
				c.send(st)
			}
		}
		return nil
	case st.Kind == wire.IQ, st.Type == wire.TypeError, st.Type == "groupchat", !st.To.IsBare() && st.Type != "chat":
		return errUnavailable()
	}
	reached := false
	for _, c := range s.sessions[st.To.Bare()] {
		if c.takesMessages() {
			c.send(st)
			reached = true
		}
	}
	if reached || (st.Type == wire.TypeHeadline && s.isAccount(st.To)) {
		return nil
	}
	return errUnavailable()
}

// mayBounce says whether a stanza may be answered with an error.
func mayBounce(st wire.Stanza) bool {
	return st.Type != wire.TypeError && (st.Kind != wire.IQ || st.Type != wire.TypeResult)
}

func errUnavailable() *wire.Error { return wire.NewError(wire.Cancel, wire.ServiceUnavailable, "") }

// report logs a failure that no client can be told of.
func (s *Server) report(err error) {
	if err != nil && !errors.Is(err, context.Canceled) {
		s.log.Error("a stanza was not handled", "error", err)
	}
}
