package bench

import (
	"bytes"
	"crypto/sha1"
	"fmt"
	"net"
	"time"
)

// patience is how long a service may be silent while it owes the driver something.
const patience = 2 * time.Minute

// conn is the driver's end of an XEP-0114 socket. It finds stanzas by searching
// for their end tags, since parsing XML would cost more than the service's work.
// That is enough for the stanzas of these workloads, and no others.
type conn struct {
	net.Conn
	service string // the address that requests go to
	timeout time.Duration

	buffer []byte
	unread []byte // the tail of buffer
	out    []byte // requests not yet written
}

func newConn(c net.Conn, service string) *conn {
	return &conn{Conn: c, service: service, timeout: patience, buffer: make([]byte, 1<<20)}
}

const streamHeader = "<stream:stream xmlns='jabber:component:accept' xmlns:stream='http://etherx.jabber.org/streams' %s>"

// join connects to a server as the component that owns the users' domain.
func join(addr, secret, service string) (*conn, error) {
	socket, err := net.Dial("tcp", addr)
	if err != nil {
		return nil, err
	}
	c := newConn(socket, service)
	c.out = fmt.Appendf(c.out, streamHeader, "to='"+users+"'")
	header, err := c.header()
	if err != nil {
		return nil, err
	}
	c.out = fmt.Appendf(c.out, "<handshake>%x</handshake>", sha1.Sum([]byte(string(attr(header, " id="))+secret)))
	answer, err := c.next()
	if err == nil && !bytes.HasPrefix(answer, []byte("<handshake")) {
		err = fmt.Errorf("the handshake was refused: %s", answer)
	}
	return c, err
}

// accept plays the server for a component.
func accept(l net.Listener, service string) (*conn, error) {
	socket, err := l.Accept()
	if err != nil {
		return nil, err
	}
	c := newConn(socket, service)
	if _, err := c.header(); err != nil {
		return nil, err
	}
	c.out = fmt.Appendf(c.out, streamHeader, "id='bench'")
	if _, err := c.next(); err != nil {
		return nil, err
	}
	_, err = c.Write([]byte("<handshake/>"))
	go keepAlive(socket)
	return c, err
}

// keepAlive sends white space until the socket is closed, since pubsubd leaves a
// server that is silent while another service has its turn.
func keepAlive(socket net.Conn) {
	for range time.Tick(5 * time.Second) {
		if _, err := socket.Write([]byte(" ")); err != nil {
			return
		}
	}
}

// header returns the stream's opening tag.
func (c *conn) header() ([]byte, error) {
	for {
		_, rest, _ := bytes.Cut(c.unread, []byte("<stream:stream"))
		if tag, rest, ok := bytes.Cut(rest, []byte(">")); ok {
			c.unread = rest
			return tag, nil
		}
		if err := c.exchange(); err != nil {
			return nil, err
		}
	}
}

// next returns a stanza, which is valid until the next call. It writes what waits
// in c.out before it blocks.
func (c *conn) next() ([]byte, error) {
	for {
		c.unread = bytes.TrimLeft(c.unread, " \n")
		n := stanzaLength(c.unread)
		if n == 0 {
			if err := c.exchange(); err != nil {
				return nil, err
			}
			continue
		}
		stanza := c.unread[:n]
		c.unread = c.unread[n:]
		if !isMessage(stanza) || string(attr(startTag(stanza), " id=")) != "pubsubx-keepalive" {
			return stanza, nil
		}
	}
}

func (c *conn) exchange() error {
	_ = c.SetReadDeadline(time.Now().Add(c.timeout)) // Read reports a closed socket
	if len(c.out) > 0 {
		if _, err := c.Write(c.out); err != nil {
			return err
		}
		c.out = c.out[:0]
	}
	kept := copy(c.buffer, c.unread)
	if kept == len(c.buffer) {
		return fmt.Errorf("a stanza does not end: %.200s", c.buffer)
	}
	n, err := c.Read(c.buffer[kept:])
	c.unread = c.buffer[:kept+n]
	return err
}

// stanzaLength returns the length of the element that b starts with, or 0 if it is
// incomplete.
func stanzaLength(b []byte) int {
	tag := startTag(b)
	if len(tag) == 0 || bytes.HasSuffix(tag, []byte("/>")) {
		return len(tag)
	}
	var room [32]byte
	end := append(room[:0], "</"...)
	end = append(append(end, tag[1:bytes.IndexAny(tag, " >")]...), '>')
	if i := bytes.Index(b[len(tag):], end); i >= 0 {
		return len(tag) + i + len(end)
	}
	return 0
}

func startTag(b []byte) []byte { return b[:bytes.IndexByte(b, '>')+1] }

func isMessage(stanza []byte) bool { return bytes.HasPrefix(stanza, []byte("<message")) }

// after returns what follows the first marker in b, or nil.
func after(b []byte, marker string) []byte {
	_, rest, _ := bytes.Cut(b, []byte(marker))
	return rest
}

// attr returns the first value of an attribute, which is given as " name=".
func attr(b []byte, name string) []byte {
	if b = after(b, name); len(b) == 0 {
		return nil
	}
	return b[1 : 1+max(bytes.IndexByte(b[1:], b[0]), 0)]
}

// number reads the digits that b starts with; without any it returns -1.
func number(b []byte) int {
	n := -1
	for _, c := range b {
		if c < '0' || c > '9' {
			break
		}
		n = max(n, 0)*10 + int(c-'0')
	}
	return n
}
