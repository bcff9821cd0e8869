package gosrc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"time"

	"gosrc.io/xmpp/stanza"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// incoming bounds what a bot reads. It is far above what servers pass on.
var incoming = wire.Limits{Size: 64 << 20, Depth: 10_000}

// stream is one connection of a bot to its server. The library's transport has no
// deadlines and cannot be interrupted, so neither [Dial] nor [Attach] uses it.
//
// One goroutine negotiates and then reads. Any may write.
type stream struct {
	socket  net.Conn
	conn    net.Conn // the socket, or TLS over it
	reader  *wire.Reader
	traffic io.Writer     // gets a copy of all that passes, or is nil
	step    time.Duration // how long each step of the login may take
	id      string
	secure  bool
	began   time.Time // when the login ended

	alive context.Context // its cause says why the stream ended
	end   context.CancelCauseFunc
	out   chan []byte // to the writer; nil asks for the closing tag
	loops sync.WaitGroup
	pulse pulse
}

func newStream(socket net.Conn, step time.Duration) *stream {
	s := &stream{socket: socket, conn: socket, step: step, out: make(chan []byte)}
	s.reader = wire.NewReader(s, incoming)
	s.alive, s.end = context.WithCancelCause(context.Background())
	return s
}

// cut ends the stream at once, and returns the first cause that was given.
func (s *stream) cut(cause error) error {
	s.end(cause)
	_ = s.socket.Close()
	return context.Cause(s.alive)
}

// Read implements [io.Reader] for the stream's own reader.
func (s *stream) Read(p []byte) (int, error) {
	n, err := s.conn.Read(p)
	if n > 0 {
		s.pulse.hear()
		s.record("RECV", p[:n])
	}
	return n, err
}

func (s *stream) write(b []byte) error {
	s.record("SEND", b)
	_, err := s.conn.Write(b)
	return err
}

func (s *stream) record(direction string, b []byte) {
	if s.traffic != nil {
		_, _ = fmt.Fprintf(s.traffic, "%s:\n%s\n\n", direction, b) // a log must not end the connection
	}
}

// next returns the next element. A stream error is returned as a [*StreamError], and one
// that had to be skipped as a [*wire.Rejected].
func (s *stream) next() (*wire.Element, error) {
	e, err := s.reader.Next()
	if err != nil {
		return nil, s.explain(err)
	}
	if ended := streamError(e); ended != nil {
		return nil, ended
	}
	return e, nil
}

// explain says why a read failed.
func (s *stream) explain(err error) error {
	switch {
	case s.alive.Err() != nil:
		return context.Cause(s.alive)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errStreamClosed
	}
	return err
}

// start ends the login. From now on the stream is cut if the server, at the given
// address, falls silent for about timeout.
func (s *stream) start(server wire.JID, timeout time.Duration) {
	_ = s.socket.SetDeadline(time.Time{}) // Read reports a closed socket
	s.began = time.Now()
	s.pulse.start(server, timeout)
	s.loops.Go(s.writeAll)
	s.loops.Go(s.watch)
}

// send hands b to the writer, once that has written all before it. It sends all or
// nothing, so ctx can end it without harm to the stream.
func (s *stream) send(ctx context.Context, b []byte) error {
	if s.alive.Err() != nil {
		return client.ErrDisconnected
	}
	select {
	case s.out <- b:
		return nil
	case <-s.alive.Done():
		return client.ErrDisconnected
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *stream) writeAll() {
	for {
		var b []byte
		select {
		case b = <-s.out:
			if b == nil {
				_ = s.write([]byte(stanza.StreamClose)) // finish cuts the stream in any case
				return
			}
			if len(b) == 0 {
				continue
			}
			b = s.pulse.follow(b)
		case <-s.pulse.wanted:
			b = s.pulse.ping(nil)
		case <-s.alive.Done():
			return
		}
		if err := s.write(b); err != nil {
			// The server's reason may still be there to read.
			s.linger()
			_ = s.cut(err)
			return
		}
	}
}

func (s *stream) linger() {
	select {
	case <-s.alive.Done():
	case <-time.After(closeWait):
	}
}

// watch cuts the stream when the server has stopped answering.
func (s *stream) watch() {
	ticker := time.NewTicker(s.pulse.timeout/12 + 1)
	defer ticker.Stop()
	for {
		select {
		case <-s.alive.Done():
			return
		case <-ticker.C:
			if err := s.pulse.check(); err != nil {
				_ = s.cut(err)
			}
		}
	}
}

// finish closes a started stream in good order, after what has been sent. It returns
// soon, and at once when the stream's reader meets the end and cuts it.
func (s *stream) finish() {
	ctx, cancel := context.WithTimeout(s.alive, closeWait)
	defer cancel()
	if s.send(ctx, nil) == nil {
		<-ctx.Done()
	}
	_ = s.cut(client.ErrDisconnected)
	s.loops.Wait()
}

// tooLarge reports whether err ended a stream over a stanza's size. RFC 6120 has no
// condition of its own for that; Prosody and ejabberd say "XML stanza is too big".
func tooLarge(err error) bool {
	ended, ok := errors.AsType[*StreamError](err)
	if !ok || ended.Condition != "policy-violation" {
		return false
	}
	text := strings.ToLower(ended.Text)
	return strings.Contains(text, "too big") || strings.Contains(text, "too large") || strings.Contains(text, "too-big")
}

// replaced reports whether err ended a stream in favour of another login.
func replaced(err error) bool {
	ended, ok := errors.AsType[*StreamError](err)
	return ok && ended.Condition == "conflict"
}

// strays counts the requests for the resource that got no answer. One that reaches the
// server late replaces the bot's next session, and must not pass for another login.
type strays int

// strayLife is how many timeouts such a request may take to arrive.
const strayLife = 4

// explain reports whether a stray may be what has replaced s, and if so uses it up.
func (n *strays) explain(s *stream) bool {
	if *n == 0 || time.Since(s.began) > strayLife*s.pulse.timeout {
		*n = 0
		return false
	}
	*n--
	return true
}
