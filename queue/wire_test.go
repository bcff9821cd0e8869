package queue

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// meaning drops the white space between elements.
func meaning(el *wire.Element) *wire.Element {
	out := &wire.Element{Space: el.Space, Name: el.Name, Attrs: el.Attrs}
	if out.Space == nsExample {
		out.Space = NS
	}
	for child := range el.Elements() {
		out.Add(meaning(child))
	}
	return out.Add(wire.Text(strings.TrimSpace(el.Text())))
}

func TestSpecExamples(t *testing.T) {
	seen := map[string]int{}
	for _, example := range testenv.Examples(t, "xep-0254.txt") {
		st, err := wire.ParseStanza(example.XML)
		require.NoError(t, err, example.Caption)
		request, err := DecodeRequest(st.First())
		require.NoError(t, err, example.Caption)
		notices, err := DecodeNotices(st)
		require.NoError(t, err, example.Caption)

		var again *wire.Element
		original := st.First()
		switch options := original.Child(wire.NSPubSub, "options"); {
		case request.Verb != "":
			seen["requests"]++
			again = request.Element()
		case len(notices) == 1:
			seen["notices"]++
			again = wire.Stanza{Payload: notices[0].Payload()}.First()
		case st.Type == wire.TypeError:
			seen["refusals"]++
			refusal := ConfigurationRequired(options.Attr("node"), wire.MustParseJID(options.Attr("jid")))
			again, refusal.Text = refusal.Echo, ""
			assert.True(t, wire.Equal(meaning(st.Err().Element()), refusal.Element()), example.Caption)
		case options != nil:
			seen["forms"]++
			original = options.Child(wire.NSData, "x")
			form, err := wire.DecodeForm(original)
			require.NoError(t, err)
			field, _ := form.Field(FieldRequests)
			assert.Equal(t, "5", field.Value())
			again = form.Element()
		default:
			seen["publishes"]++
			original = original.Child(wire.NSPubSub, "publish").Child(wire.NSPubSub, "item")
			item := client.DecodeItem(original)
			again = wire.New(wire.NSPubSub, "item", "id", item.ID).Add(item.Payload)
		}
		assert.True(t, wire.Equal(meaning(original), meaning(again)), "%s: %s", example.Caption, again)
	}
	assert.Equal(t, map[string]int{"requests": 8, "notices": 3, "refusals": 1, "forms": 2, "publishes": 1}, seen)
}

func FuzzDecodeRequest(f *testing.F) {
	for i, v := range verbs() {
		f.Add(Request{Verb: v, Node: "n", IDs: []string{"a", "<b>"}, Attempt: i}.Element().String())
	}
	f.Fuzz(func(t *testing.T, text string) {
		el, _ := wire.Parse(text)
		r, err := DecodeRequest(el)
		if err != nil {
			require.ErrorIs(t, err, wire.BadRequest)
		} else if r.Verb != "" {
			again, err := DecodeRequest(wire.MustParse(r.Element().String()))
			require.NoError(t, err)
			require.Equal(t, r, again)
		}
	})
}

func FuzzDecodeNotices(f *testing.F) {
	for i, kind := range []NoticeKind{Delivered, Deleted, Unlocked} {
		n := Notice{Kind: kind, Node: "n", Item: client.Item{ID: "a", Payload: wire.New("urn:p", "p")}, Attempt: 2 - i, LockTimeout: time.Minute}
		f.Add(wire.Stanza{Kind: wire.Message, Payload: n.Payload()}.String())
	}
	f.Fuzz(func(t *testing.T, text string) {
		st, _ := wire.ParseStanza(text)
		notices, _ := DecodeNotices(st)
		for _, n := range notices {
			again, err := DecodeNotices(wire.Stanza{Kind: wire.Message, Payload: n.Payload()})
			require.NoError(t, err)
			require.Equal(t, []Notice{n}, again)
		}
	})
}

func FuzzDecodeOwnerResults(f *testing.F) {
	f.Add(Stats{1, 2, 3, 4, 5, time.Hour}.element("n").String())
	f.Add(`<pubsub><parked xmlns='urn:pubsubx:0'><item id='a' attempts='2' worker='w@example.org'><p/></item></parked>` +
		`<set xmlns='http://jabber.org/protocol/rsm'><first>7</first><last>7</last></set></pubsub>`)
	f.Fuzz(func(t *testing.T, text string) {
		el, _ := wire.Parse(text)
		if s, err := decodeStats(el); err == nil {
			again, err := decodeStats(s.element("n"))
			require.NoError(t, err)
			require.Equal(t, s, again)
		}
		if jobs, next, _ := decodeParked(el); len(jobs) == 0 {
			require.Empty(t, next, "an empty page ends the list")
		}
	})
}
