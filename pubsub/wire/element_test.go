package wire_test

import (
	"encoding/xml"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pubsubx/pubsubx/internal/test/xmlgen"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func infoset(t require.TestingT, s string) string {
	meaning, err := xmlgen.Infoset(s)
	require.NoError(t, err, s)
	return meaning
}

func TestPayloadKeepsItsInfoset(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := xmlgen.Payloads().Draw(t, "payload")
		s, err := wire.ParseStanza("<iq type='set' xmlns='jabber:component:accept'" + p.Outer + "><item xmlns='urn:i'>" + p.XML + "</item></iq>")
		require.NoError(t, err)
		e := slices.Collect(s.First().Elements())[0]

		raw := e.Raw()
		require.Equal(t, p.Infoset, infoset(t, string(raw)))
		require.Len(t, raw, e.Size())
		requireEstimate(t, wire.Stanza{Kind: wire.Message, Payload: []wire.Content{e}})

		// Spliced or grafted where its prefixes and the default mean something else.
		for _, content := range []wire.Content{raw, e} {
			host := wire.MustParse(`<host xmlns='urn:h' xmlns:p='urn:h' xmlns:ns='urn:h'/>`).Add(content)
			require.Equal(t, "{urn:h}host\n"+p.Infoset+"end\n", infoset(t, host.String()))
		}

		again, err := raw.Element()
		require.NoError(t, err)
		require.True(t, wire.Equal(e, again))
		require.Equal(t, raw, again.Raw())
	})
}

func TestEncodingXMLKeepsTheInfoset(t *testing.T) {
	type holder struct {
		XMLName xml.Name      `xml:"urn:h host"`
		Payload *wire.Element `xml:",any"`
	}
	rapid.Check(t, func(t *rapid.T) {
		p := xmlgen.Payloads().Draw(t, "payload")
		// Rewritten first, since encoding/xml does not normalise attribute values.
		doc := wire.MustParse("<host xmlns='urn:h'" + p.Outer + ">" + p.XML + "</host>").String()
		var h holder
		require.NoError(t, xml.Unmarshal([]byte(doc), &h))
		require.Equal(t, p.Infoset, infoset(t, string(h.Payload.Raw())))
		out, err := xml.Marshal(h)
		require.NoError(t, err)
		require.Equal(t, "{urn:h}host\n"+p.Infoset+"end\n", infoset(t, string(out)))
		_, err = wire.Parse(string(out))
		require.NoError(t, err)
	})
}

func TestRawCarriesDeclarations(t *testing.T) {
	for name, c := range map[string]struct{ doc, want string }{
		"on a name":        {`<o xmlns:p='u'><a><p:b/><p:b/></a></o>`, `<a xmlns='' xmlns:p='u'><p:b/><p:b/></a>`},
		"in text":          {`<o xmlns:p='u'><a>/p:x[1]</a></o>`, `<a xmlns='' xmlns:p='u'>/p:x[1]</a>`},
		"in a value":       {`<o xmlns:p='u'><a t='p:x'/></o>`, `<a xmlns='' xmlns:p='u' t='p:x'/>`},
		"not unused":       {`<o xmlns:p='u'><a>p: up:x</a></o>`, `<a xmlns=''>p: up:x</a>`},
		"its own, unused":  {`<o><a xmlns:p='u'/></o>`, `<a xmlns='' xmlns:p='u'/>`},
		"the innermost":    {`<o xmlns:p='u'><p:a xmlns:p='v'/></o>`, `<p:a xmlns='' xmlns:p='v'/>`},
		"the default, too": {`<o xmlns='d' xmlns:p='u'><p:a>x</p:a></o>`, `<p:a xmlns='d' xmlns:p='u'>x</p:a>`},
	} {
		t.Run(name, func(t *testing.T) {
			assert.Equal(t, wire.Raw(c.want), slices.Collect(wire.MustParse(c.doc).Elements())[0].Raw())
		})
	}
}

func repeat(n int, format string) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, format, i)
	}
	return b.String()
}

func TestRawStaysSmallUnderManyDeclarations(t *testing.T) {
	e := wire.MustParse("<o" + repeat(256, " xmlns:p%d='urn:example'") + "><a p7:b=''/></o>")
	assert.Equal(t, wire.Raw(`<a xmlns='' xmlns:p7='urn:example' p7:b=''/>`), e.Child("", "a").Raw())
}

func TestBuiltElementsAreWellFormed(t *testing.T) {
	text := func(parts ...wire.Content) *wire.Element { return wire.New("", "a").Add(parts...) }
	for want, e := range map[string]*wire.Element{
		"<a>\ufffd\ufffd\ufffd</a>":          text(wire.Text("\x00\xff\uffff")),
		"<a>a>b ]]&gt; '\"\n\t&#13;</a>":     text(wire.Text("a>b ]]> '\"\n\t\r")),
		"<a>]]&gt;</a>":                      text(wire.Text("]"), wire.Text("]>")),
		`<a b='&#10;&#9;&#13;>&lt;&amp;"'/>`: wire.New("", "a", "b", "\n\t\r><&\""),
		`<a b="''&quot;"/>`:                  wire.New("", "a", "b", `''"`),
		`<é·_ _·='d'/>`:                      wire.New("", "é·🛰", "·", "d"),
		`<_1_a__ b_c='d'/>`:                  wire.New("", "1 a/>", "b:c", "d", "xmlns", "u"),
		`<p:a xmlns:p='u' xmlns:ns='v' ns:b='' xmlns:ns_='w' ns_:b='' p:b=''/>`: {Space: "u", Prefix: "p", Name: "a", Attrs: []wire.Attr{
			{Space: "v", Prefix: "p", Name: "b"}, {Space: "w", Name: "b"}, {Space: "u", Name: "b"},
		}},
	} {
		assert.Equal(t, want, e.String())
		_, err := wire.Parse(want)
		assert.NoError(t, err)
	}
}

func TestReaders(t *testing.T) {
	var none *wire.Element
	e := wire.New("u", "a", "k", "1", "gone", "", "k", "2").Set("empty", "").
		Add(nil, none, wire.Text(""), wire.Raw(""), wire.Text("x"), wire.Raw(`<b xmlns='u' n='1'><c/></b>`), wire.Text("y"), wire.New("u", "b"), wire.New("v", "b"))
	assert.Equal(t, []wire.Attr{{Name: "k", Value: "2"}, {Name: "empty"}}, e.Attrs)
	assert.Len(t, e.Children, 5)
	assert.Equal(t, "xy", e.Text())
	assert.Equal(t, "1", e.Child("u", "b").Attr("n"))
	assert.Len(t, slices.Collect(e.All("u", "b")), 2)
	assert.Len(t, slices.Collect(e.Elements()), 3)
	assert.Equal(t, 2, e.Depth())
	_, ok := e.Lookup("empty")
	assert.True(t, ok)

	assert.Nil(t, none.Child("u", "a").Child("u", "b"))
	assert.Empty(t, none.Attr("k")+none.Text()+none.String()+string(none.Raw()))
	assert.Zero(t, none.Size()+none.Depth()+len(slices.Collect(none.Elements())))
}

func TestEqual(t *testing.T) {
	a := wire.MustParse(`<a xmlns='u' x='1' y='2'>t<b/>uv</a>`)
	assert.True(t, wire.Equal(a, wire.MustParse(`<p:a xmlns:p="u" y="2" x="&#49;"><![CDATA[t]]><p:b></p:b>uv</p:a>`)))
	assert.True(t, wire.Equal(a, wire.New("u", "a", "x", "1", "y", "2").Add(wire.Text("t"), wire.New("u", "b").Raw(), wire.Text("u"), wire.Text("v"))))
	assert.False(t, wire.Equal(a, nil))
	for _, other := range []string{
		`<a xmlns='v' x='1' y='2'>t<b/>uv</a>`,
		`<a xmlns='u' x='1'>t<b/>uv</a>`,
		`<a xmlns='u' x='1' y='3'>t<b/>uv</a>`,
		`<a xmlns='u' x='1' y='2'><b/>tuv</a>`,
		`<a xmlns='u' x='1' y='2'>t<b/>uv<b/></a>`,
		`<a xmlns='u' x='1' y='2'>t<b> </b>uv</a>`,
	} {
		assert.False(t, wire.Equal(a, wire.MustParse(other)), other)
	}
}
