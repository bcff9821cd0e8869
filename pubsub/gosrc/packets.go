package gosrc

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
	"sync"

	"gosrc.io/xmpp"
	"gosrc.io/xmpp/stanza"

	"github.com/pubsubx/pubsubx/pubsub/internal/adapt"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const nsStreamErrors = "urn:ietf:params:xml:ns:xmpp-streams"

// StreamError is the reason that a server gave for ending the stream.
type StreamError struct {
	// Condition is an RFC 6120 stream error, such as "not-authorized".
	Condition string
	// Text is the server's explanation, if any.
	Text string
}

// Error implements error.
func (e *StreamError) Error() string {
	if e.Text == "" {
		return "stream error: " + e.Condition
	}
	return fmt.Sprintf("stream error: %s (%q)", e.Condition, e.Text)
}

// streamError decodes e if it is a stream error, and else returns nil.
func streamError(e *wire.Element) *StreamError {
	if !e.Is(stanza.NSStream, "error") {
		return nil
	}
	err := &StreamError{Condition: "undefined-condition", Text: e.Child(nsStreamErrors, "text").Text()}
	for child := range e.Elements() {
		if child.Space == nsStreamErrors && child.Name != "text" {
			err.Condition = child.Name
		}
	}
	return err
}

// fieldOf returns the address of an unexported field of an *xmpp.Client or an
// *xmpp.Component. The package comment says why.
func fieldOf[F any, T xmpp.Client | xmpp.Component](owner *T, name string) (*F, error) {
	field := reflect.ValueOf(owner).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[F]() {
		return nil, errors.New("gosrc: this version of gosrc.io/xmpp is not supported; use v0.5.1")
	}
	return (*F)(field.Addr().UnsafePointer()), nil
}

// nextElement reads a stream's next top-level element. It returns io.EOF at the
// stream's end, and a *wire.Rejected for an element that it had to skip.
func nextElement(d *xml.Decoder) (*wire.Element, error) {
	for {
		token, err := d.Token()
		if err != nil {
			return nil, err
		}
		switch token := token.(type) {
		case xml.StartElement:
			return adapt.Element(d, token)
		case xml.EndElement:
			return nil, io.EOF
		}
	}
}

// refuse answers an element that was rejected, where an answer is due. It
// reports whether err was a rejection.
func refuse(err error, send func(string) error) bool {
	rejected, ok := errors.AsType[*wire.Rejected](err)
	if ok {
		if reply := rejected.Reply(); reply != nil {
			_ = send(reply.String()) // the next read reports a broken connection
		}
	}
	return ok
}

// toPacket is a trial run of the library's parser, whose failure on the real
// stream would end the connection. The error is a *wire.Rejected.
func toPacket(e *wire.Element) (p stanza.Packet, err error) {
	defer func() {
		if recover() != nil || err != nil {
			p, err = nil, &wire.Rejected{Head: e, Err: wire.NewError(wire.Modify, wire.BadRequest, "the recipient cannot parse this stanza")}
		}
	}()
	return stanza.NextPacket(decoderOf(e))
}

// The library asks its transport for a decoder before each packet. These are the
// things that such a decoder can say.

func decoderOf(e *wire.Element) *xml.Decoder {
	return xml.NewDecoder(strings.NewReader(e.String()))
}

// lazyDecoder is decoderOf an element that is read only when it is needed.
func lazyDecoder(read func() (*wire.Element, error)) *xml.Decoder {
	return xml.NewDecoder(lazyText(sync.OnceValues(func() (io.Reader, error) {
		e, err := read()
		return strings.NewReader(e.String()), err
	})))
}

type lazyText func() (io.Reader, error)

func (text lazyText) Read(p []byte) (int, error) {
	r, err := text()
	if err != nil {
		return 0, err
	}
	return r.Read(p)
}

// endDecoder makes the library's read loop end without telling anyone.
func endDecoder() *xml.Decoder {
	d := xml.NewDecoder(strings.NewReader("<stream xmlns='" + stanza.NSStream + "'/>"))
	_, _ = d.Token() // leaves the end tag
	return d
}

// errorDecoder makes the library's read loop report a lost connection and end.
func errorDecoder(err error) *xml.Decoder {
	return xml.NewTokenDecoder(failedTokens{err})
}

type failedTokens struct{ err error }

func (f failedTokens) Token() (xml.Token, error) { return nil, f.err }
