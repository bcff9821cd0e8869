// Package proxy is a TCP proxy on loopback that mistreats connections as networks do.
package proxy

import (
	"io"
	"net"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

// Fault is what befalls a connection.
type Fault int

// Each fault loses the piece of data at which it strikes.
const (
	None      Fault = iota
	Cut             // both sides get a FIN
	Reset           // both sides get an RST
	Stall           // nothing more passes either way, not even the end
	OneWay          // nothing more passes in the piece's direction
	HalfClose       // the piece's receiver gets a FIN, and can still send
)

// Faults lists all but None.
var Faults = []Fault{Cut, Reset, Stall, OneWay, HalfClose}

func (f Fault) String() string {
	return [...]string{"none", "cut", "reset", "stall", "one-way", "half-close"}[f]
}

// Piece is what one read from either side gave. During a login the sides take turns, so
// pieces are its steps, encrypted or not.
type Piece struct {
	Conn, Index int // each from zero
	FromClient  bool
	Data        []byte
}

// Proxy passes connections to one server.
type Proxy struct {
	// Addr is where it listens.
	Addr string

	mu    sync.Mutex
	rule  func(Piece) Fault
	conns []*conn
}

type conn struct {
	sides   [2]*net.TCPConn // the client and the server
	pieces  int
	blocked [2]bool // by the side that sends
	struck  bool
}

// Start starts a proxy for the server at target. It ends with the test.
func Start(t testing.TB, target string) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	p := &Proxy{Addr: listener.Addr().String()}
	var accepting, pumps sync.WaitGroup
	accepting.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", target)
			if err != nil {
				_ = client.Close()
				continue
			}
			c := &conn{sides: [2]*net.TCPConn{client.(*net.TCPConn), server.(*net.TCPConn)}}
			p.mu.Lock()
			number := len(p.conns)
			p.conns = append(p.conns, c)
			p.mu.Unlock()
			pumps.Go(func() { p.pump(c, number, 0) })
			pumps.Go(func() { p.pump(c, number, 1) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		accepting.Wait()
		p.Strike(Cut)
		pumps.Wait()
	})
	return p
}

// SetRule has rule decide the fate of each piece of the connections that are still
// sound. Its calls do not overlap. Nil lets all pass.
func (p *Proxy) SetRule(rule func(Piece) Fault) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.rule = rule
}

// Conns counts the connections so far.
func (p *Proxy) Conns() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.conns)
}

// Strike applies a fault to all connections now, as if at a piece from the server.
func (p *Proxy) Strike(f Fault) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.conns {
		c.suffer(f, 1)
	}
}

func (c *conn) suffer(f Fault, from int) {
	c.struck = c.struck || f != None
	switch f {
	case None:
	case Cut, Reset:
		c.blocked = [2]bool{true, true}
		for _, side := range c.sides {
			if f == Reset {
				_ = side.SetLinger(0)
			}
			_ = side.Close()
		}
	case Stall:
		c.blocked = [2]bool{true, true}
	case OneWay:
		c.blocked[from] = true
	case HalfClose:
		c.blocked[from] = true
		_ = c.sides[1-from].CloseWrite()
	}
}

func (p *Proxy) pump(c *conn, number, from int) {
	buffer := make([]byte, 64<<10)
	for {
		n, err := c.sides[from].Read(buffer)
		p.mu.Lock()
		if n > 0 && !c.struck && p.rule != nil {
			c.suffer(p.rule(Piece{Conn: number, Index: c.pieces, FromClient: from == 0, Data: buffer[:n]}), from)
		}
		c.pieces++
		blocked := c.blocked[from]
		p.mu.Unlock()
		switch {
		case err != nil && blocked:
			_ = c.sides[from].Close()
			return
		case err == io.EOF: //nolint:errorlint // Read returns it bare.
			_ = c.sides[1-from].CloseWrite()
			return
		case err != nil:
			_ = c.sides[1-from].Close()
			return
		case !blocked:
			_, _ = c.sides[1-from].Write(buffer[:n]) // the other pump meets a closed side
		}
	}
}
