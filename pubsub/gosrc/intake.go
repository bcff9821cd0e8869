package gosrc

import (
	"bytes"
	"net"
	"time"
)

const (
	// stall is how long a write may block before the intake reads ahead.
	stall = 100 * time.Millisecond
	// maxAhead bounds what is read ahead.
	maxAhead = 128 << 20
)

// intake is the reading side of a socket.
//
// A service whose output is stuck stops taking input, and ejabberd does not read from
// a component while it is stuck writing to it. Each would wait for the other until a
// timeout cut the connection, with all the replies that were on their way. So while a
// write is stuck, and only then, the intake takes what the server has to say.
type intake struct {
	conn net.Conn

	turn  chan struct{} // holds a token while someone reads; unlike a mutex, it lets virtual time pass
	ahead net.Buffers
	size  int // of ahead
}

// read waits for input no longer than wait.
func (in *intake) read(p []byte, wait time.Duration) (int, error) {
	in.turn <- struct{}{}
	defer func() { <-in.turn }()
	if in.size > 0 {
		n, _ := in.ahead.Read(p) // its only error says that it is now empty
		in.size -= n
		return n, nil
	}
	return in.readSocket(p, wait)
}

func (in *intake) readSocket(p []byte, wait time.Duration) (int, error) {
	_ = in.conn.SetReadDeadline(time.Now().Add(wait)) // Read reports a closed socket
	return in.conn.Read(p)
}

// writing reads ahead if done is not called soon.
func (in *intake) writing() (done func()) {
	written := make(chan struct{})
	timer := time.AfterFunc(stall, func() { in.readAhead(written) })
	return func() {
		timer.Stop()
		close(written)
	}
}

func (in *intake) readAhead(written <-chan struct{}) {
	p := make([]byte, 64<<10)
	for pause := time.Duration(0); ; {
		select {
		case <-written:
			return
		case <-time.After(pause):
		}
		if pause = stall; in.gather(p) {
			pause = 0
		}
	}
}

// gather reports whether it found input. It leaves a failure for read to meet.
func (in *intake) gather(p []byte) bool {
	select {
	case in.turn <- struct{}{}:
		defer func() { <-in.turn }()
	default:
		return false // input is being read anyway
	}
	if in.size >= maxAhead {
		return false
	}
	n, _ := in.readSocket(p, stall/10)
	if n > 0 {
		in.ahead, in.size = append(in.ahead, bytes.Clone(p[:n])), in.size+n
	}
	return n > 0
}
