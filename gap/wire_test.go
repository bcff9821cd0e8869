package gap_test

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func query(children string) string {
	return `<query xmlns='jabber:iq:pubsub' xmlns:x='urn:pubsubx:0'>` + children + `</query>`
}

const everyAttribute = `<publish ns='t' type='update' linkseq='0' sourceseq='9' from='s/t' publisher='a@b' permtoken='p'
	x:prev='8' x:keep='5' x:part='1-2' x:next='1-3' x:sum='4' x:tokens='p,q%2C,p'>
	<f xmlns='urn:f'>one <b/> two</f><item xmlns='` + wire.NSEvent + `' id='i'><g xmlns=''/></item><retract xmlns='` + wire.NSEvent + `' id='r'/></publish>
	<publish ns='u' x:ids='a+b'><f xmlns='urn:f'/></publish>
	<gap linkfrom='9' linkto='1'/><gap ns='s/t' after='0'/><subscribe to='s'><ns>t</ns></subscribe><unsubscribe/>`

// requireRoundTrip holds the codec to keeping all but the white space between tags.
func requireRoundTrip(t *testing.T, text string) {
	t.Helper()
	q, err := gap.DecodeQuery(wire.MustParse(text))
	require.NoError(t, err, text)
	tight := wire.MustParse(regexp.MustCompile(`>\s+<`).ReplaceAllString(text, "><"))
	again := wire.MustParse(regexp.MustCompile(`>\s+<`).ReplaceAllString(q.Element().String(), "><"))
	require.True(t, wire.Equal(tight, again), "%s\nbecame\n%s", tight, again)
}

func TestEveryAttributeSurvives(t *testing.T) { requireRoundTrip(t, query(everyAttribute)) }

func TestMalformedQueries(t *testing.T) {
	for children, want := range map[string]string{
		`<publish/>`:                      "needs an ns",
		`<publish ns='t' linkseq='-1'/>`:  "linkseq",
		`<publish ns='t' publisher='@'/>`: "not a JID",
		`<publish ns='t'>text</publish>`:  "text",
		`<gap/>`:                          "needs linkfrom",
		`<gap linkfrom='1'/>`:             "linkto",
		`<gap ns='s'/>`:                   "after",
		`<subscribe><ns/></subscribe>`:    "empty",

		`<gap ns='s' after='18446744073709551616'/>`:                                   "after",
		`<publish ns='t' x:tokens='a,b'><f/></publish>`:                                "each field",
		`<publish ns='t' x:ids='%00'><f/></publish>`:                                   "escaped text",
		`<publish ns='t' type='update'><item xmlns='` + wire.NSEvent + `'/></publish>`: "needs an id",
	} {
		_, err := gap.DecodeQuery(wire.MustParse(query(children)))
		require.ErrorIs(t, err, wire.BadRequest, children)
		assert.ErrorContains(t, err, want)
	}
}

func TestInfoSurvives(t *testing.T) {
	info := gap.Info{Heartbeat: time.Second, LinkBits: 8, SourceBits: 63, Repair: true, Scheme: "s", Rebuild: true, Refresh: time.Hour}
	got, err := gap.DecodeInfo(info.Form())
	require.NoError(t, err)
	assert.Equal(t, info, got)
	_, err = gap.DecodeInfo(info.Form().Set(wire.IntField("link-resolution", 264)))
	assert.ErrorIs(t, err, wire.BadRequest)
}

func TestSpecExamples(t *testing.T) {
	// XEP-0040 never closes its <gap> tags, and XEP-0024 shortens a list with dots.
	unclosed := regexp.MustCompile(`(<gap [^>]*[^/])>`)
	mend := func(text string) string {
		return unclosed.ReplaceAllString(strings.ReplaceAll(text, " ...\n", ""), "$1/>")
	}
	for file, want := range map[string]int{"xep-0040.xml": 7, "xep-0024.xml": 40} {
		found := 0
		for _, example := range testenv.Examples(t, file, mend) {
			for el := range wire.MustParse(example.XML).All(gap.NS, "query") {
				requireRoundTrip(t, el.String())
				found++
			}
		}
		assert.Equal(t, want, found, file)
	}
}

func FuzzDecodeQuery(f *testing.F) {
	f.Add(query(everyAttribute))
	f.Add(`<query xmlns='jabber:iq:pubsub' xmlns:x='urn:pubsubx:0' x:link='new'><gap ns='s' after=' 1' linkfrom='1' linkto='2'/></query>`)
	f.Fuzz(func(t *testing.T, text string) {
		el, _ := wire.Parse(text)
		q, err := gap.DecodeQuery(el)
		if err != nil {
			require.ErrorIs(t, err, wire.BadRequest)
			return
		}
		once := wire.MustParse(q.Element().String())
		q, err = gap.DecodeQuery(once)
		require.NoError(t, err)
		require.True(t, wire.Equal(once, q.Element()), "%s", once)
		var m gap.Image
		var r gap.Reorder
		for _, p := range q.Publishes {
			m.Apply(p)
			r.Add(p)
		}
		require.LessOrEqual(t, len(r.Gaps()), r.Len())
	})
}

func FuzzDecodeInfo(f *testing.F) {
	f.Add(gap.Info{Heartbeat: time.Second, LinkBits: 32, Repair: true, Scheme: "s"}.Form().Element().String())
	f.Fuzz(func(t *testing.T, text string) {
		el, _ := wire.Parse(text)
		form, _ := wire.DecodeForm(el)
		if info, err := gap.DecodeInfo(form); err == nil {
			again, err := gap.DecodeInfo(info.Form())
			require.NoError(t, err)
			require.Equal(t, info, again)
		}
	})
}

func FuzzParseRules(f *testing.F) {
	f.Add("gold example.org\n* *")
	f.Fuzz(func(t *testing.T, text string) {
		lines := strings.Split(text, "\n")
		r, _ := gap.ParseRules(lines, lines)
		require.False(t, r.Allows(wire.MustParseJID(bob), "gold"), "deny wins")
	})
}
