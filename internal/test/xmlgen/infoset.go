package xmlgen

import (
	"encoding/xml"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"
)

// Infoset returns what the XML in s means, in a form that is equal for equal
// meanings. It reads with encoding/xml, so it shares no code with package wire.
func Infoset(s string) (string, error) {
	var out infoset
	for d := xml.NewDecoder(strings.NewReader(s)); ; {
		token, err := d.Token()
		if errors.Is(err, io.EOF) {
			return out.String(), nil
		}
		if err != nil {
			return "", err
		}
		switch token := token.(type) {
		case xml.StartElement:
			out.open(token.Name, slices.DeleteFunc(token.Attr, func(a xml.Attr) bool {
				return a.Name.Space == "xmlns" || a.Name == xml.Name{Local: "xmlns"}
			}))
		case xml.CharData:
			out.text(string(token))
		case xml.EndElement:
			out.close()
		}
	}
}

// infoset writes one line for each tag and each run of text.
type infoset struct {
	strings.Builder
	pending []byte
	depth   int
}

func (s *infoset) open(name xml.Name, attrs []xml.Attr) {
	var pairs []string
	for _, a := range attrs {
		pairs = append(pairs, " {"+a.Name.Space+"}"+a.Name.Local+"="+strconv.Quote(a.Value))
	}
	slices.Sort(pairs)
	s.line("{" + name.Space + "}" + name.Local + strings.Join(pairs, ""))
	s.depth++
}

func (s *infoset) text(text string) {
	if s.depth > 0 {
		s.pending = append(s.pending, text...)
	}
}

func (s *infoset) close() {
	s.line("end")
	s.depth--
}

func (s *infoset) line(line string) {
	if len(s.pending) > 0 {
		s.WriteString(strconv.Quote(string(s.pending)) + "\n")
		s.pending = s.pending[:0]
	}
	s.WriteString(line + "\n")
}
