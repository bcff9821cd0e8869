package server

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// farewell is how long a stream that is ending may take to write its backlog.
const farewell = time.Second

// session is one client's connection.
type session struct {
	conn  net.Conn
	jid   wire.JID
	limit int           // of backlog
	done  chan struct{} // closed once the session has left no trace

	status // guarded by Server.mu, and written only by the session's own goroutine

	mu      sync.Mutex
	wake    *sync.Cond
	backlog []byte
	ending  bool
}

// serve runs a connection from its first byte to its last.
func (s *Server) serve(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	c := &session{conn: conn, limit: s.config.Backlog, done: make(chan struct{})}
	c.wake = sync.NewCond(&c.mu)
	defer s.unregister(context.WithoutCancel(ctx), c)

	r, err := s.login(ctx, c)
	if err != nil {
		s.log.Info("login failed", "error", err)
		return
	}
	s.log.Info("logged in", "jid", c.jid.String())
	var writer sync.WaitGroup
	writer.Go(c.write)
	defer writer.Wait()
	defer c.end("")
	defer context.AfterFunc(ctx, func() { c.end("system-shutdown") })()
	s.log.Info("logged out", "jid", c.jid.String(), "cause", s.read(ctx, c, r))
}

// read routes a client's stanzas in order, until its stream ends.
func (s *Server) read(ctx context.Context, c *session, r *wire.Reader) error {
	for {
		var st wire.Stanza
		el, err := r.Next()
		if err == nil {
			st, err = wire.DecodeStanza(el)
		}
		if rejected, ok := errors.AsType[*wire.Rejected](err); ok {
			if reply := rejected.Reply(); reply != nil {
				c.queue(func(b []byte) []byte { return append(b, reply.String()...) })
			}
			continue
		}
		if err != nil {
			return err
		}
		st.From = c.jid // whatever the client claims
		s.route(ctx, c, st)
	}
}

// send queues a stanza for the client. It never blocks.
func (c *session) send(st wire.Stanza) { c.queue(st.Append) }

// queue adds to the backlog, or ends the session of a client that has fallen too far behind.
func (c *session) queue(add func([]byte) []byte) {
	c.mu.Lock()
	full := len(c.backlog) > c.limit
	if !full && !c.ending {
		c.backlog = add(c.backlog)
		c.wake.Signal()
	}
	c.mu.Unlock()
	if full {
		c.end("resource-constraint")
	}
}

// end closes the stream after its backlog, with a stream error if one is named.
func (c *session) end(condition string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ending {
		return
	}
	if condition != "" {
		cause := wire.New("urn:ietf:params:xml:ns:xmpp-streams", condition)
		c.backlog = append(c.backlog, "<stream:error>"+cause.String()+"</stream:error>"...)
	}
	c.backlog, c.ending = append(c.backlog, "</stream:stream>"...), true
	_ = c.conn.SetWriteDeadline(time.Now().Add(farewell)) // fails only if closed already
	c.wake.Signal()
}

// write sends the backlog as it grows. Closing the connection also stops the reader.
func (c *session) write() {
	defer c.conn.Close()
	var batch []byte
	for last := false; !last; {
		c.mu.Lock()
		for len(c.backlog) == 0 {
			c.wake.Wait()
		}
		batch, c.backlog, last = c.backlog, batch[:0], c.ending
		c.mu.Unlock()
		if _, err := c.conn.Write(batch); err != nil {
			return
		}
	}
}

// register gives a session its address, once any session that had it has gone.
func (s *Server) register(c *session, jid wire.JID) {
	c.jid = jid
	for {
		s.mu.Lock()
		old := s.session(jid)
		if old == nil {
			s.sessions[jid.Bare()] = append(s.sessions[jid.Bare()], c)
			s.mu.Unlock()
			return
		}
		s.mu.Unlock()
		old.end("conflict")
		<-old.done
	}
}

// unregister sends unavailable presence for a session, and frees its address.
func (s *Server) unregister(ctx context.Context, c *session) {
	defer close(c.done)
	if c.jid.IsZero() {
		return
	}
	s.route(ctx, c, wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable, From: c.jid})
	s.rosters.Leave(c.jid)
	s.mu.Lock()
	defer s.mu.Unlock()
	account := c.jid.Bare()
	s.sessions[account] = slices.DeleteFunc(s.sessions[account], func(other *session) bool { return other == c })
	if len(s.sessions[account]) == 0 {
		delete(s.sessions, account)
	}
}

// session returns the session with a full JID, or nil. The caller holds s.mu.
func (s *Server) session(jid wire.JID) *session {
	for _, c := range s.sessions[jid.Bare()] {
		if c.jid == jid {
			return c
		}
	}
	return nil
}
