package gosrc

import (
	"encoding/xml"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// closeWait is how long a server has to confirm the end of the stream.
const closeWait = 500 * time.Millisecond

// tap sits between one connection and the library's read loop.
type tap struct {
	read   func() (*wire.Element, error)
	decode func(*wire.Element) (wire.Stanza, error)
	// divert sees each stanza first, and reports whether it consumed it.
	divert func(*wire.Element, wire.Stanza) (consumed bool)
	// skipped is told of each element that the library does not see.
	skipped func()
	sendRaw func(string) error

	closing  atomic.Bool   // the connection is ending or has ended
	wanted   atomic.Bool   // it ends because the program asked
	readDone chan struct{} // closed when there is no more to wait for
	endRead  func()
	close    func() error
}

func newTap(read func() (*wire.Element, error), sendRaw func(string) error, hangUp func() error) *tap {
	t := &tap{read: read, decode: wire.AsRouted.DecodeStanza, sendRaw: sendRaw, skipped: func() {}, readDone: make(chan struct{})}
	t.endRead = sync.OnceFunc(func() { close(t.readDone) })
	t.close = sync.OnceValue(func() error {
		t.closing.Store(true)
		return hangUp()
	})
	return t
}

// next reads up to an element that is for the library and that it can parse.
func (t *tap) next() *xml.Decoder {
	for {
		e, err := t.read()
		if err == nil {
			var pass bool
			if pass, err = t.inspect(e); pass {
				return decoderOf(e)
			}
		}
		if err == nil || refuse(err, t.sendRaw) {
			t.skipped()
			continue
		}
		t.endRead()
		_ = t.close() // err says more
		if t.wanted.Load() {
			return endDecoder()
		}
		return errorDecoder(err)
	}
}

func (t *tap) inspect(e *wire.Element) (pass bool, err error) {
	// The library meets a stream error by closing whichever connection it has by
	// then, even a new one. Only for "conflict" does it not reconnect first.
	if ended := streamError(e); ended != nil && ended.Condition != "conflict" {
		return false, ended
	}
	s, err := t.decode(e)
	if err == nil && t.divert(e, s) {
		return false, nil
	}
	if _, err = toPacket(e); err != nil && !s.IsRequest() {
		return false, nil // a bounced event could cost the subscription, and reveals presence
	}
	return err == nil, err
}
