package mellium

import (
	"encoding/xml"
	"strings"

	"mellium.im/xmlstream"

	"github.com/pubsubx/pubsubx/pubsub/internal/adapt"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// decode reads the element that start opens; ok is false if it is no valid stanza.
func decode(r xml.TokenReader, start xml.StartElement) (s wire.Stanza, ok bool) {
	e, err := adapt.Element(r, start)
	if err == nil {
		s, err = wire.AsRouted.DecodeStanza(e)
	}
	return s, err == nil
}

// tokensOf spells out prefixes and declarations as plain names, which is the one
// form that an xml.Encoder leaves alone.
func tokensOf(s wire.Stanza) xml.TokenReader {
	d := xml.NewDecoder(strings.NewReader(s.String()))
	return xmlstream.ReaderFunc(func() (xml.Token, error) {
		token, err := d.RawToken()
		switch t := token.(type) {
		case xml.StartElement:
			t.Name = literal(t.Name)
			for i := range t.Attr {
				t.Attr[i].Name = literal(t.Attr[i].Name)
			}
			return t, err
		case xml.EndElement:
			return xml.EndElement{Name: literal(t.Name)}, err
		}
		return token, err
	})
}

func literal(n xml.Name) xml.Name {
	if n.Space == "" {
		return n
	}
	return xml.Name{Local: n.Space + ":" + n.Local}
}

// recording keeps the tokens that pass through it.
type recording struct {
	source xml.TokenReader
	tokens []xml.Token
}

func (r *recording) Token() (xml.Token, error) {
	token, err := r.source.Token()
	if token != nil {
		r.tokens = append(r.tokens, xml.CopyToken(token))
	}
	return token, err
}

// replay yields the recorded tokens, and then what the source has left.
func (r *recording) replay() xml.TokenReader {
	return xmlstream.ReaderFunc(func() (xml.Token, error) {
		if len(r.tokens) == 0 {
			return r.source.Token()
		}
		token := r.tokens[0]
		r.tokens = r.tokens[1:]
		return token, nil
	})
}
