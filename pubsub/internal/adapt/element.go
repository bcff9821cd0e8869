// Package adapt holds what the adapters for XMPP libraries have in common.
package adapt

import (
	"encoding/xml"
	"errors"
	"io"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Element reads from r the rest of the element that start opens. If that
// cannot be represented, it is consumed all the same and the error is a
// [*wire.Rejected].
func Element(r xml.TokenReader, start xml.StartElement) (*wire.Element, error) {
	start = start.Copy()
	src := &subtree{r: r, start: &start}
	e := new(wire.Element)
	err := xml.NewTokenDecoder(src).Decode(e)
	if err == nil {
		return e, nil
	}
	for src.err == nil {
		_, _ = src.Token() // the error stays in src
	}
	if src.depth > 0 {
		return nil, src.err
	}
	head := wire.New(start.Name.Space, start.Name.Local)
	for _, a := range start.Attr {
		if a.Name.Space == "" && a.Name.Local != "xmlns" {
			head.Set(a.Name.Local, a.Value)
		}
	}
	cause, ok := errors.AsType[*wire.Error](err)
	if !ok {
		cause = wire.NewError(wire.Modify, wire.BadRequest, err.Error())
	}
	return nil, &wire.Rejected{Head: head, Err: cause}
}

// subtree yields start and then the tokens of r through the matching end tag.
type subtree struct {
	r     xml.TokenReader
	start *xml.StartElement
	depth int
	err   error
}

func (s *subtree) Token() (xml.Token, error) {
	if start := s.start; start != nil {
		s.start, s.depth = nil, 1
		return start.Copy(), nil // a decoder rewrites attributes in place
	}
	if s.err != nil {
		return nil, s.err
	}
	token, err := s.r.Token()
	switch token.(type) {
	case xml.StartElement:
		s.depth++
	case xml.EndElement:
		s.depth--
	}
	if s.err = err; s.depth == 0 {
		s.err = io.EOF
	}
	if token == nil {
		return nil, s.err
	}
	return token, nil
}
