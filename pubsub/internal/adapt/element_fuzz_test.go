package adapt

import (
	"encoding/xml"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/xmlgen"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// FuzzElement covers the way in from gosrc and mellium, and so wire's UnmarshalXML.
func FuzzElement(f *testing.F) {
	f.Add(`<a b='1' b='2'><p:c/></a>`)
	for seed := range 20 {
		p := xmlgen.Payloads().Example(seed)
		f.Add("<o" + p.Outer + ">" + p.XML + "</o>")
	}
	f.Fuzz(func(t *testing.T, text string) {
		d := xml.NewDecoder(strings.NewReader(text))
		token, _ := d.Token()
		start, ok := token.(xml.StartElement)
		if !ok {
			return
		}
		e, err := Element(d, start)
		if err != nil {
			return
		}
		written := e.Raw()
		// encoding/xml lets through some of what is not XML, which no server passes on.
		if _, err := wire.Parse(text); err == nil {
			again, err := written.Element()
			require.NoError(t, err, written)
			require.True(t, wire.Equal(e, again), written)
		}
	})
}
