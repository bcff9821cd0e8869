package wire_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/xmlgen"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

var malformed = []string{
	``, `text`, `<`, `<a`, `<a>`, `<a></b>`, `<a></ab>`, `<a/><a/>`, `<a/>x`, `</a>`, `<1/>`, `<a:/>`, `<:a/>`, `<a / >`,
	`<a b/>`, `<a b=c/>`, `<a b='c/>`, `<a b='1'c='2'/>`, `<a b='<'/>`, `<a b='1' b='1'/>`,
	`<a` + repeat(40, " b%d=''") + ` b7=''/>`,
	`<a xmlns:p='u' xmlns:q='u' p:b='' q:b=''/>`, `<a xmlns='u' xmlns='u'/>`, `<a xmlns:p='u' xmlns:p='u'/>`,
	`<p:a/>`, `<a p:b=''/>`, `<a><b xmlns:p='u'/><p:c/></a>`, `<p:a:b xmlns:p='u'/>`, `<p:a xmlns:p='u' xmlns:q='u'></q:a>`,
	`<a xmlns:p=''/>`, `<a xmlns:xml='u'/>`, `<a xmlns:xmlns='u'/>`, `<xmlns:a/>`, `<a xmlns='http://www.w3.org/XML/1998/namespace'/>`,
	`<a>&</a>`, `<a>&nbsp;</a>`, `<a>&#0;</a>`, `<a>&#xD800;</a>`, `<a>&#x110000;</a>`, `<a>&#;</a>`, `<a>&#+65;</a>`, `<a>&#X41;</a>`,
	"<a>\x01</a>", "<a>\xff</a>", "<a b='\uffff'/>", `<a>]]></a>`, `<a><![CDATA[</a>`, `<a><!-- </a>`,
	`<a🛰/>`, `<a ᎠᎡ=''/>`, `<ĳ/>`, `<·/>`,
	`<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>`,
}

func TestParseRefusesMalformedXML(t *testing.T) {
	for _, s := range malformed {
		_, err := wire.Parse(s)
		assert.ErrorIs(t, err, wire.BadRequest, s)
	}
}

func TestParseNormalises(t *testing.T) {
	e := wire.MustParse("<?xml version='1.0'?>\n<a b='1\r\n2\t3\n4&#10;&#9;&#13;'>1\r\n2\r3&#13;<!-- c --><![CDATA[&lt;\r\n<]]></a> ")
	assert.Equal(t, "1 2 3 4\n\t\r", e.Attr("b"))
	assert.Equal(t, []wire.Content{wire.Text("1\n2\n3\r&lt;\n<")}, e.Children)
}

func TestParseLimits(t *testing.T) {
	for name, s := range map[string]string{
		"depth":                    strings.Repeat("<a>", 20_000),
		"declarations":             "<a" + repeat(257, " xmlns:p%d='u'") + "/>",
		"inherited declarations":   repeat(257, "<a xmlns:p%d='u'>"),
		"bytes of declarations":    "<a" + repeat(17, " xmlns:p%d='"+strings.Repeat("u", 1000)+"'") + "/>",
		"a huge default namespace": "<a xmlns='" + strings.Repeat("u", 17_000) + "'/>",
	} {
		_, err := wire.Parse(s)
		require.ErrorIs(t, err, wire.PolicyViolation, name)
		require.ErrorContains(t, err, "limit of", name)
	}
	// Siblings' declarations do not add up, and attributes have no limit of their own.
	_, err := wire.Parse("<a" + repeat(50_000, " b%d=''") + ">" + repeat(1000, "<b xmlns:p%d='u'/>") + "</a>")
	assert.NoError(t, err)
}

// FuzzParse holds the scanner to encoding/xml, and the serialiser to both.
func FuzzParse(f *testing.F) {
	for _, s := range malformed {
		f.Add(s)
	}
	f.Add(publishIQ)
	for seed := range 20 {
		p := xmlgen.Payloads().Example(seed)
		f.Add("<o" + p.Outer + ">" + p.XML + "</o>")
	}
	// Where encoding/xml departs from XML 1.0: white space in attribute values,
	// and namespaces that are named like the reserved prefixes.
	departs := regexp.MustCompile(`=\s*('[^']*|"[^"]*)[\t\n\r]|['"]xml(ns)?['"]|:xmlns`)
	f.Fuzz(func(t *testing.T, s string) {
		e, err := wire.Parse(s)
		if err != nil {
			return
		}
		raw := e.Raw()
		require.Len(t, raw, e.Size())
		again, err := raw.Element()
		require.NoError(t, err)
		require.True(t, wire.Equal(e, again))

		// It checks comments, which we drop unread.
		want, err := xmlgen.Infoset(s)
		if err != nil {
			require.Regexp(t, `<!--|<\?`, s, "accepted despite: %v", err)
		} else if !departs.MatchString(s) {
			require.Equal(t, want, infoset(t, string(raw)))
		}
	})
}
