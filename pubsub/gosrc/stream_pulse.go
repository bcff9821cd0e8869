package gosrc

import (
	"crypto/rand"
	"fmt"
	"sync"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// pingEvery is how many bytes are written before a ping follows them.
	pingEvery = 16 << 10
	// slowRead is how many bytes the slowest server is taken to read within the timeout.
	// At 30 seconds that is 2,184 a second; Debian's ejabberd reads 3,000.
	slowRead = 64 << 10
	// busyFactor lengthens the wait for a ping's answer while other input keeps coming.
	busyFactor = 4
)

// pulse tells a dead stream from a quiet or a slow one.
//
// It pings the server when all is quiet. But a server that limits a client's rate reads
// a ping only after all that was written before it, which can take minutes. So pings are
// also spread through the output, and each answer is due a time after the previous one
// that depends on the bytes between them.
type pulse struct {
	timeout time.Duration
	wanted  chan struct{} // asks the writer for a ping
	server  wire.JID
	id      string

	mu        sync.Mutex
	heard     time.Time // the latest input
	confirmed time.Time // the latest answer
	stretches []int     // the bytes before each ping that is out
	tail      int       // the bytes since the latest ping
}

func (p *pulse) start(server wire.JID, timeout time.Duration) {
	p.server, p.timeout, p.id, p.wanted = server, timeout, rand.Text()[:12], make(chan struct{}, 1)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.heard, p.confirmed = time.Now(), time.Now()
}

func (p *pulse) hear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.heard = time.Now()
}

// follow counts b, which is about to be written, and appends a ping if one is due.
func (p *pulse) follow(b []byte) []byte {
	p.mu.Lock()
	p.tail += len(b)
	due := p.tail >= pingEvery
	p.mu.Unlock()
	if due {
		return p.ping(b)
	}
	return b
}

// ping appends a ping to b.
func (p *pulse) ping(b []byte) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stretches, p.tail = append(p.stretches, p.tail), 0
	return wire.Stanza{Kind: wire.IQ, Type: wire.TypeGet, ID: p.id, To: p.server, Payload: []wire.Content{wire.New("urn:xmpp:ping", "ping")}}.Append(b)
}

// answer reports whether s answers a ping. An error does so as well as a result.
func (p *pulse) answer(s wire.Stanza) bool {
	if s.Kind != wire.IQ || s.ID != p.id || s.IsRequest() {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.confirmed, p.stretches = time.Now(), p.stretches[min(1, len(p.stretches)):]
	return true
}

// check asks for a ping if one is due, and fails if an answer is overdue.
func (p *pulse) check() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	unread := p.tail
	if len(p.stretches) > 0 {
		unread = p.stretches[0]
	} else if time.Since(p.confirmed) >= p.timeout/3 {
		select {
		case p.wanted <- struct{}{}:
		default:
		}
	}
	allowed := time.Duration(float64(p.timeout) * (1 + float64(unread)/slowRead))
	if silence := time.Since(p.heard); silence >= allowed {
		return fmt.Errorf("the server has been silent for %s", silence.Round(time.Millisecond))
	}
	if deaf := time.Since(p.confirmed); deaf >= busyFactor*allowed {
		return fmt.Errorf("the server has not answered a ping for %s", deaf.Round(time.Millisecond))
	}
	return nil
}
