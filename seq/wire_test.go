package seq_test

import (
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

func holding(children ...wire.Content) *wire.Element {
	return wire.New(wire.NSDiscoItems, "query").Add(children...)
}

func TestDecodePosition(t *testing.T) {
	future := seq.Position{Num: math.MaxUint64}
	for text, want := range map[string]seq.Position{
		"0":                             {},
		"042":                           {Num: 42},
		strings.Repeat("0", 40) + "7":   {Num: 7},
		"900000000000000000005":         {Num: 9, Cursor: 5},
		"500000000000000000009":         future, // a cursor lies behind its number
		"900000000000000000000":         future,
		"18446744073709551616":          future,
		strings.Repeat("9", 100):        future,
		(seq.Position{Num: 3}).String(): {Num: 3},
	} {
		got, ok, err := seq.DecodePosition(holding(wire.New(seq.NS, "seq", "num", " "+text+"\n")))
		require.NoError(t, err, text)
		assert.True(t, ok, text)
		assert.Equal(t, want, got, text)
	}
	for _, text := range []string{"", "-1", "+1", "1.5", "1 2", "0x10", "٣"} {
		_, _, err := seq.DecodePosition(holding(wire.New(seq.NS, "seq", "num", text)))
		require.ErrorIs(t, err, wire.BadRequest, text)
	}
	_, _, err := seq.DecodePosition(holding(future.Element(), future.Element()))
	require.ErrorIs(t, err, wire.BadRequest)
}

func TestDiscoEntriesOfOtherEntitiesHaveTheirOwnIDs(t *testing.T) {
	a, err := seq.DecodeDiscoResult(jid("chat.example.org"), wire.MustParse(`<query xmlns='`+wire.NSDiscoItems+`'>
		<item jid='Lobby@chat.example.org' name='Lobby'/><item jid='lobby@chat.example.org' node='log'/>
		<item jid='Chat.example.org' node='archive' name='Archive'/></query>`))
	require.NoError(t, err)
	var ids []string
	for _, c := range a.Changes {
		ids = append(ids, c.ID)
	}
	assert.Equal(t, []string{"xmpp:lobby@chat.example.org", "xmpp:lobby@chat.example.org?;node=log", "archive"}, ids)
}

// sameMeaning compares elements without their white space, and without our additions
// and what XEP-0230 has outside the codecs.
func sameMeaning(t *testing.T, want, got *wire.Element) {
	t.Helper()
	var bare func(*wire.Element) *wire.Element
	bare = func(el *wire.Element) *wire.Element {
		if el == nil {
			return nil
		}
		out := &wire.Element{Space: el.Space, Name: el.Name, Attrs: el.Attrs}
		out.Add(wire.Text(strings.TrimSpace(el.Text())))
		for child := range el.Elements() {
			if child.Space != wire.NSPubSubX && child.Space != wire.NSPubSub {
				out.Add(bare(child))
			}
		}
		return out
	}
	assert.True(t, wire.Equal(bare(want), bare(got)), "want %s\ngot %s", want.Raw(), got.Raw())
}

func TestSpecExamples(t *testing.T) {
	for _, file := range []string{"xep-0237-v0.4.txt", "xep-0237-v1.3.xml", "xep-0230.xml"} {
		for _, example := range testenv.Examples(t, file) {
			t.Run(file+"/"+example.Caption, func(t *testing.T) { roundTripExample(t, example.XML) })
		}
	}
}

func roundTripExample(t *testing.T, text string) {
	el, err := wire.NewReader(strings.NewReader(text), wire.Limits{}).Next()
	require.NoError(t, err)
	if el.Name == "features" {
		offered := seq.DecodeStreamFeatures(el).StreamFeatures()
		require.Len(t, offered, 1)
		sameMeaning(t, el.Child(offered[0].Space, offered[0].Name), offered[0])
		return
	}
	st, err := wire.DecodeStanza(el)
	require.NoError(t, err)
	payload := st.First()
	roster, numbered := payload.Is(seq.NSRoster, "query"), payload.Child(seq.NS, "seq") != nil
	switch {
	case st.Kind == wire.Presence:
		assert.Nil(t, payload)
	case st.Kind == wire.Message:
		node, push, err := seq.DecodeDiscoPush(st)
		require.NoError(t, err)
		sameMeaning(t, payload, wire.Stanza{Payload: seq.EncodeDiscoPush(node, push)}.First())
	case st.Type == wire.TypeGet && !numbered && roster:
		from, v, err := seq.DecodeRosterRequest(payload)
		require.NoError(t, err)
		assert.Equal(t, seq.Versioning{Ver: true}, v)
		assert.Zero(t, from, "the versions in the examples are not numbers")
	case st.Type == wire.TypeGet:
		from, ok, err := seq.DecodePosition(payload)
		require.NoError(t, err)
		if assert.Equal(t, numbered, ok); ok {
			sameMeaning(t, payload.Child(seq.NS, "seq"), from.Element())
		}
	case st.Type == wire.TypeSet:
		push, err := seq.DecodeRosterPush(payload)
		require.NoError(t, err)
		payload.Attrs = nil // another server's ver is opaque
		sameMeaning(t, payload, seq.EncodeRosterPush(seq.Versioning{Seq: numbered}, push))
	case roster:
		a, err := seq.DecodeRosterResult(payload)
		require.NoError(t, err)
		sameMeaning(t, payload, seq.EncodeRosterResult(seq.Versioning{Seq: true}, a))
	default:
		a, err := seq.DecodeDiscoResult(st.From, payload)
		require.NoError(t, err)
		if payload != nil && !numbered {
			payload.Add(seq.Position{}.Element())
		}
		sameMeaning(t, payload, seq.EncodeDiscoResult("", a))
	}
}

// fuzzCodec checks that whatever decodes comes back from its encoding unchanged, and
// that whatever does not is a bad request.
func fuzzCodec[V any](f *testing.F, decode func(*wire.Element) (V, error), encode func(V) *wire.Element, seeds ...string) {
	for _, seed := range seeds {
		_, err := decode(wire.MustParse(seed))
		require.NoError(f, err)
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		el, err := wire.Parse(text)
		if err != nil {
			return
		}
		v, err := decode(el)
		if err != nil {
			require.ErrorIs(t, err, wire.BadRequest)
			return
		}
		first := encode(v)
		again, err := decode(wire.MustParse(string(first.Raw())))
		require.NoError(t, err)
		require.True(t, wire.Equal(first, encode(again)), "%s", first)
	})
}

const (
	seqFive  = `<seq xmlns='urn:xmpp:tmp:seq' num='5'/>`
	ours     = ` xmlns='urn:pubsubx:0'`
	discoNS  = ` xmlns='` + wire.NSDiscoItems + `'`
	rosterNS = ` xmlns='jabber:iq:roster'`
)

func FuzzPosition(f *testing.F) {
	fuzzCodec(f, func(el *wire.Element) (seq.Position, error) {
		p, _, err := seq.DecodePosition(el)
		return p, err
	}, func(p seq.Position) *wire.Element { return holding(p.Element()) },
		`<a>`+seqFive+`</a>`, `<a><seq xmlns='urn:xmpp:tmp:seq' num='900000000000000000005'/></a>`)
}

func FuzzItemsResult(f *testing.F) {
	fuzzCodec(f, seq.DecodeItemsResult, func(a seq.Answer[client.Item]) *wire.Element { return seq.EncodeItemsResult("n", a) },
		`<pubsub xmlns='`+wire.NSPubSub+`'><items><item id='a' publisher='p@example.org'><x xmlns='urn:x'>t</x></item></items>
			<removed`+ours+`><item id='b'/></removed>`+seqFive+`<more`+ours+`/></pubsub>`)
}

func FuzzDiscoResult(f *testing.F) {
	fuzzCodec(f, func(el *wire.Element) (seq.Answer[client.Entry], error) {
		return seq.DecodeDiscoResult(jid("example.org"), el)
	}, func(a seq.Answer[client.Entry]) *wire.Element { return seq.EncodeDiscoResult("n", a) },
		`<query`+discoNS+`>`+seqFive+`</query>`,
		`<query`+discoNS+`><item jid='example.org' node='a'/><removed`+ours+`><item`+discoNS+` jid='b@example.org'/></removed>`+seqFive+`</query>`)
}

func FuzzDiscoPush(f *testing.F) {
	fuzzCodec(f, func(el *wire.Element) (seq.Push[client.Entry], error) {
		_, p, err := seq.DecodeDiscoPush(wire.Stanza{Kind: wire.Message, Payload: el.Children})
		return p, err
	}, func(p seq.Push[client.Entry]) *wire.Element { return holding(seq.EncodeDiscoPush("n", p)...) },
		`<m><event xmlns='`+wire.NSEvent+`'><items node='`+wire.NSDiscoItems+`'><retract id='a'><item`+discoNS+` jid='example.org' node='a'>`+
			seqFive+`</item></retract></items></event><since`+ours+` num='4'/></m>`)
}

func FuzzRosterRequest(f *testing.F) {
	fuzzCodec(f, func(el *wire.Element) (seq.Position, error) {
		p, _, err := seq.DecodeRosterRequest(el)
		return p, err
	}, func(p seq.Position) *wire.Element { return wire.New(seq.NSRoster, "query", "ver", p.String()) },
		`<query`+rosterNS+` ver='7'/>`, `<query`+rosterNS+` ver=''>`+seqFive+`</query>`)
}

const rosterItemSeed = `<item jid='a@example.org' name='A' subscription='from' ask='subscribe' approved='1'><group>G</group></item>`

func FuzzRosterResult(f *testing.F) {
	fuzzCodec(f, seq.DecodeRosterResult, func(a seq.Answer[seq.RosterItem]) *wire.Element {
		return seq.EncodeRosterResult(seq.Versioning{Seq: true, Ver: true}, a)
	}, `<query`+rosterNS+`>`+rosterItemSeed+seqFive+`</query>`, `<query`+rosterNS+`>`+seqFive+`</query>`)
}

func FuzzRosterPush(f *testing.F) {
	fuzzCodec(f, seq.DecodeRosterPush, func(p seq.Push[seq.RosterItem]) *wire.Element {
		return seq.EncodeRosterPush(seq.Versioning{Seq: true, Ver: true}, p)
	}, `<query`+rosterNS+`>`+rosterItemSeed+seqFive+`<since`+ours+` num='2'/></query>`)
}
