package wire_test

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// TestSpecExamples sends each example through the element tree, and each
// stanza, error, form and result set in it through its typed codec.
func TestSpecExamples(t *testing.T) {
	for _, file := range []string{
		"xep-0004.xml", "xep-0030.xml", "xep-0059.xml", "xep-0060.xml", "xep-0163.xml",
		"xep-0040.txt", "xep-0237-v0.4.txt", "xep-0254.txt", "xep-0395.txt", "xep-0460.xml",
	} {
		t.Run(file, func(t *testing.T) {
			examples := testenv.Examples(t, file)
			for _, example := range examples {
				t.Run(example.Caption, func(t *testing.T) { checkExample(t, example.XML) })
			}
			t.Logf("%d examples", len(examples))
		})
	}
}

var quoted = regexp.MustCompile(`='[^']*'`)

func checkExample(t *testing.T, text string) {
	e, err := wire.NewReader(strings.NewReader(text), wire.Limits{}).Next()
	require.NoError(t, err)
	// encoding/xml keeps line breaks in attribute values, and needs the prefix declared.
	text = quoted.ReplaceAllStringFunc(text, func(s string) string { return strings.ReplaceAll(s, "\n", " ") })
	const stream = "<s xmlns:stream='http://etherx.jabber.org/streams'>"
	assert.Equal(t, infoset(t, stream+text+"</s>"), infoset(t, stream+e.String()+"</s>"))
	checkCodecs(t, e, e.Attr("type") == wire.TypeResult)
	if !slices.Contains([]wire.Kind{wire.IQ, wire.Message, wire.Presence}, wire.Kind(e.Name)) {
		return
	}
	s, err := wire.DecodeStanza(e)
	if e.Name == "iq" && e.Attr("type") == "" {
		require.ErrorIs(t, err, wire.BadRequest, "a sketch of addressing is not a valid IQ")
		return
	}
	require.NoError(t, err)
	assert.Equal(t, outline(e), outline(wire.MustParse(s.String())))
	if cause := s.Child(wire.NSClient, "error"); cause != nil && s.Type == wire.TypeError {
		assert.Equal(t, outline(cause), outline(s.Err().Element()))
	}
}

func checkCodecs(t *testing.T, e *wire.Element, inResult bool) {
	switch {
	case e.Is(wire.NSData, "x"):
		form, err := wire.DecodeForm(e)
		require.NoError(t, err)
		assert.Equal(t, outline(e), outline(form.Element()))
	case e.Is(wire.NSRSM, "set") && inResult:
		page, err := wire.DecodePage(e)
		require.NoError(t, err)
		assert.Equal(t, outline(e), outline(page.Element()))
	case e.Is(wire.NSRSM, "set"):
		request, err := wire.DecodePageRequest(e)
		require.NoError(t, err)
		assert.Equal(t, outline(e), outline(request.Element()))
	}
	for child := range e.Elements() {
		checkCodecs(t, child, inResult)
	}
}

// outline describes e without layout, and without the order of children that
// have different names. Instructions count as words, however they are split.
func outline(e *wire.Element) string {
	var attrs []string
	for _, a := range e.Attrs {
		// FORM_TYPE is always written as hidden, which a submitted form may leave unsaid.
		if a.Name != "type" || e.Attr("var") != "FORM_TYPE" {
			attrs = append(attrs, a.Name+"="+a.Value)
		}
	}
	slices.Sort(attrs)
	s := "{" + e.Space + "}" + e.Name + " " + strings.Join(attrs, " ") + " " + strings.Trim(e.Text(), ". \t\n") + "\n"
	for _, child := range slices.SortedStableFunc(e.Elements(), func(a, b *wire.Element) int { return strings.Compare(a.Name, b.Name) }) {
		if child.Is(wire.NSData, "instructions") {
			for word := range strings.FieldsSeq(child.Text()) {
				s += word + "\n"
			}
		} else {
			s += outline(child)
		}
	}
	return s + "end\n"
}
