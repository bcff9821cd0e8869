package gosrc

import (
	"context"
	"crypto/rand"
	"crypto/sha1"
	"errors"
	"fmt"
	"html"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"gosrc.io/xmpp/stanza"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// writeSize is how much of a batch is gathered for one write.
	writeSize = 256 << 10
	// finishWait is how long a server has to read the last stanzas and close.
	finishWait = 3 * time.Second
	// probeID marks the messages that a quiet component sends to itself.
	probeID = "pubsubx-keepalive"
)

var errStreamClosed = errors.New("the server closed the connection")

// link is one connection of a [Component].
type link struct {
	config *ComponentConfig
	conn   net.Conn
	intake intake
	reader *wire.Reader
	alive  context.Context // its cause says why the link ended
	end    context.CancelCauseFunc
	open   bool // the handshake is done

	mu       sync.Mutex // serialises writes
	buffer   []byte
	finished bool // the closing tag is written
}

// dial connects and shakes hands.
func dial(ctx context.Context, config *ComponentConfig) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, config.Timeout)
	defer cancel()
	conn, err := config.Dial(ctx, "tcp", config.Server)
	if err != nil {
		return nil, err
	}
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetWriteBuffer(writeSize) // or one account's output waits there, by the megabyte, ahead of everybody's
	}
	l := &link{config: config, conn: conn, intake: intake{conn: conn, turn: make(chan struct{}, 1)}}
	l.reader = wire.NewReader(l, config.Limits)
	l.alive, l.end = context.WithCancelCause(context.Background())
	defer l.cutWith(ctx)()
	if err := l.handshake(); err != nil {
		return nil, fmt.Errorf("component handshake: %w", l.cut(err))
	}
	l.open = true
	return l, nil
}

func (l *link) handshake() error {
	err := l.sendRaw(fmt.Sprintf("<?xml version='1.0'?><stream:stream xmlns='%s' xmlns:stream='%s' to='%s'>",
		stanza.NSComponent, stanza.NSStream, html.EscapeString(l.config.Domain.String())))
	if err != nil {
		return err
	}
	header, err := l.reader.Header()
	if err != nil {
		return err
	}
	if !header.Is(stanza.NSStream, "stream") {
		return fmt.Errorf("the peer opened with <%.40s>, not with an XMPP stream", header.Name)
	}
	// If this write fails, the server's reason may still be there to read.
	_, _ = fmt.Fprintf(l.conn, "<handshake>%x</handshake>", sha1.Sum([]byte(header.Attr("id")+l.config.Secret)))
	answer, err := l.next()
	if err == nil && answer.Name != "handshake" {
		err = fmt.Errorf("the server answered with <%.40s/>, as a port for clients would", answer.Name)
	}
	return err
}

// cut ends the link at once, and returns the first cause that was given.
func (l *link) cut(cause error) error {
	l.end(cause)
	_ = l.conn.Close()
	return context.Cause(l.alive)
}

// cutWith cuts the link if ctx ends before release is called.
func (l *link) cutWith(ctx context.Context) (release func() bool) {
	return context.AfterFunc(ctx, func() { _ = l.cut(ctx.Err()) })
}

// finish closes the stream, and waits for the server to show that it has read all.
func (l *link) finish() {
	l.mu.Lock()
	_ = l.write([]byte(stanza.StreamClose)) // a failure cuts the link
	l.finished = true
	l.mu.Unlock()
	select {
	case <-l.alive.Done():
	case <-time.After(finishWait):
		_ = l.cut(client.ErrDisconnected)
	}
}

func (l *link) next() (*wire.Element, error) {
	e, err := l.reader.Next()
	if errors.Is(err, io.EOF) {
		return nil, errStreamClosed
	}
	if ended := streamError(e); ended != nil {
		return nil, ended
	}
	return e, err
}

// serve reads stanzas until the link ends.
func (l *link) serve(ctx context.Context, handle Handler) error {
	// A handler that waits for the sender, which waits for a new link, must let go.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.alive, cancel)()
	for l.alive.Err() == nil {
		var s wire.Stanza
		e, err := l.next()
		if err == nil {
			s, err = l.config.Addresses.DecodeStanza(e)
		}
		switch {
		case err != nil && refuse(err, l.sendRaw):
			l.config.Logger.DebugContext(ctx, "stanza rejected", "error", err)
		case err != nil:
			return l.cut(err)
		case s.ID == probeID && s.Kind == wire.Message:
		default:
			if err := handle(ctx, s); err != nil && s.IsRequest() {
				refuse(refusal(e, err), l.sendRaw)
			}
		}
	}
	return context.Cause(l.alive)
}

// Read reads from the socket, and probes a server that has gone quiet. Only time
// spent waiting here counts as silence, so a slow handler does not look like a
// dead server.
func (l *link) Read(p []byte) (int, error) {
	timeout := l.config.Timeout
	for wait, silence := timeout/3, time.Duration(0); silence < timeout; wait = timeout/60 + 1 {
		n, err := l.intake.read(p, wait)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
		if silence += wait; l.open {
			l.probe()
		}
	}
	return 0, fmt.Errorf("the server has been silent for %s", timeout)
}

// probe sends a message through the server back to the component. A server with
// several connections for the domain may pick another, by chance or by address;
// hence Read probes often, and the address varies.
func (l *link) probe() {
	self, err := wire.AsRouted.ParseJID(strings.ToLower(rand.Text()) + "@" + l.config.Domain.Domain().String())
	if err == nil {
		_ = l.send(context.Background(), wire.Stanza{Kind: wire.Message, Type: wire.TypeHeadline, ID: probeID, From: self, To: self})
	}
}

// send writes stanzas. If ctx ends first it cuts the link, because half a stanza
// cannot be taken back.
func (l *link) send(ctx context.Context, stanzas ...wire.Stanza) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	defer l.cutWith(ctx)()
	l.mu.Lock()
	defer l.mu.Unlock()
	b := l.buffer[:0]
	for i := range stanzas {
		if b = stanzas[i].Append(b); len(b) < writeSize && i < len(stanzas)-1 {
			continue
		}
		if err := l.write(b); err != nil {
			return err
		}
		b = b[:0]
	}
	l.buffer = b
	return nil
}

func (l *link) sendRaw(text string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.write([]byte(text))
}

// write gives up once a whole timeout passes without progress.
func (l *link) write(b []byte) error {
	if l.finished {
		return client.ErrDisconnected
	}
	defer l.intake.writing()()
	for len(b) > 0 {
		_ = l.conn.SetWriteDeadline(time.Now().Add(l.config.Timeout)) // Write reports a closed socket
		n, err := l.conn.Write(b)
		if err != nil && (n == 0 || !errors.Is(err, os.ErrDeadlineExceeded)) {
			return fmt.Errorf("gosrc: write: %w", l.cut(err))
		}
		b = b[n:]
	}
	return nil
}
