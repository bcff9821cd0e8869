package wire

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io"
)

// Limits bound one top-level element. Whatever they say, at most 256 namespace
// prefixes, of 16 KiB together, may be in scope at once.
type Limits struct {
	Size  int // in bytes as sent; zero means 1 MiB
	Depth int // the element itself counts as 1; zero means 64
}

// bufferSize is how much is read at once, and the largest element after which
// a Reader keeps its buffers.
const bufferSize = 32 << 10

// Reader reads the top-level elements of a stream in bounded memory. It is
// for one goroutine. After an error from its source, such as a timeout, it
// can go on where it stopped.
type Reader struct {
	src     *bufio.Reader
	maxSize int
	framer  framer
	parser  parser
	frame   []byte // the markup being framed, cut at maxSize
	tooBig  bool   // frame was cut
	ended   bool
	scope   *scope // what the header declared
	def     string
}

// NewReader returns a Reader of r. It reads ahead, but waits for no more input
// than a call needs.
func NewReader(r io.Reader, l Limits) *Reader {
	return &Reader{
		src:     bufio.NewReaderSize(r, bufferSize),
		maxSize: cmp.Or(max(l.Size, 0), 1<<20),
		parser:  parser{maxDepth: min(cmp.Or(max(l.Depth, 0), 64), maxParseDepth)},
		scope:   &scope{own: decls{newDecl("stream", nsStream)}},
	}
}

// Header reads through the stream's opening tag and returns it; call it again
// after a stream restart. Without it, the input is a bare run of elements in
// which the prefix "stream" is known.
func (r *Reader) Header() (*Element, error) {
	at, err := r.advance()
	if err != nil {
		return nil, err
	}
	r.framer = framer{}
	frame, tooBig := r.take()
	if tooBig {
		return nil, overLimit("the stream header is larger than the limit of %d bytes", r.maxSize)
	}
	e, bad := r.parser.head(frame, nil, "")
	if bad != nil {
		return nil, bad
	}
	r.scope, r.def, r.ended = e.scope, e.defaultSpace(), at == rootClosed
	return e, nil
}

// Next returns the next top-level element. It returns [io.EOF] at the stream's
// closing tag or if input ends between elements, and [io.ErrUnexpectedEOF] if
// it ends inside one. An element that is past a limit or malformed is skipped
// and reported as a [*Rejected], after which the Reader goes on.
func (r *Reader) Next() (*Element, error) {
	for {
		at, err := r.advance()
		if err != nil {
			return nil, err
		}
		if at == rootClosed {
			return r.element()
		}
	}
}

func (r *Reader) element() (e *Element, _ error) {
	frame, tooBig := r.take()
	if len(frame) > bufferSize {
		defer func() { r.parser = parser{maxDepth: r.parser.maxDepth} }()
	}
	var bad *Error
	if tooBig {
		bad = overLimit("the stanza is larger than the limit of %d bytes", r.maxSize)
	} else if e, bad = r.parser.parse(frame, r.framer.opened, r.scope, r.def); bad == nil {
		return e, nil
	}
	head, unreadable := r.parser.head(frame, r.scope, r.def)
	if unreadable != nil {
		head = envelope(frame, r.def)
	}
	return nil, &Rejected{Head: head, Err: bad}
}

// envelope reads what a reply needs from an opening tag whose namespaces are at fault,
// as they are when Prosody forwards an attribute such as xml:foo. It returns nil if
// the tag cannot be read even so.
func envelope(frame, def string) *Element {
	s := scanner{rest: frame}
	prefix, name, attrs, _ := s.openTag(nil)
	if s.err != nil || prefix != "" {
		return nil
	}
	e := New(def, name)
	for _, a := range attrs {
		switch {
		case a.Prefix != "":
		case a.Name == "xmlns":
			e.Space = a.Value
		case a.Name == "id", a.Name == "type", a.Name == "from", a.Name == "to":
			e.Set(a.Name, a.Value)
		}
	}
	return e
}

// take returns the frame and starts a new one.
func (r *Reader) take() (frame string, tooBig bool) {
	frame, tooBig = string(r.frame), r.tooBig
	if r.frame, r.tooBig = r.frame[:0], false; len(frame) > bufferSize {
		r.frame = nil
	}
	return frame, tooBig
}

// advance adds to the frame until a top-level element opens or closes.
func (r *Reader) advance() (boundary, error) {
	for !r.ended {
		if _, err := r.src.Peek(1); err != nil {
			if errors.Is(err, io.EOF) && !r.framer.idle() {
				err = io.ErrUnexpectedEOF
			}
			return needMore, err
		}
		// Peeking at and discarding buffered bytes cannot fail.
		b, _ := r.src.Peek(r.src.Buffered())
		if r.framer.idle() && b[0] != '<' {
			between, _, _ := bytes.Cut(b, []byte("<"))
			_, _ = r.src.Discard(len(between))
			continue
		}
		n, at := r.framer.advance(b)
		room := r.maxSize - len(r.frame)
		r.frame, r.tooBig = append(r.frame, b[:min(n, room)]...), r.tooBig || n > room
		_, _ = r.src.Discard(n)
		switch at {
		case rootOpened, rootClosed:
			return at, nil
		case streamEnd:
			r.ended = true
		case asideEnd:
			r.take()
		}
	}
	return needMore, io.EOF
}
