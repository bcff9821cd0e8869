package wire_test

import (
	"encoding/xml"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// publishIQ is a typical request of about 500 bytes.
const publishIQ = `<iq type='set' id='9f1c2a7e' from='pump-7@plant.example/line2' to='pubsub.plant.example'>` +
	`<pubsub xmlns='http://jabber.org/protocol/pubsub'><publish node='plant/north/pressure'><item id='reading-000123'>` +
	`<reading xmlns='urn:example:sensor' unit='kPa'><value>101.325</value><taken>2026-01-02T03:04:05Z</taken>` +
	`<note>Steady since the valve was changed; inlet &amp; outlet agree to within the tolerance of the gauge that is on the north wall.</note>` +
	`</reading></item></publish></pubsub></iq>`

func payloadOf(s wire.Stanza) *wire.Element {
	return s.First().Child(wire.NSPubSub, "publish").Child(wire.NSPubSub, "item").Child("urn:example:sensor", "reading")
}

// notification is an event whose body is shared by its recipients.
func notification(t testing.TB) wire.Stanza {
	s := stanza(t, publishIQ)
	item := wire.New(wire.NSEvent, "item", "id", "reading-000123").Add(payloadOf(s).Raw())
	event := wire.New(wire.NSEvent, "event").Add(wire.New(wire.NSEvent, "items", "node", "plant/north/pressure").Add(item))
	return wire.Stanza{Kind: wire.Message, Type: wire.TypeHeadline, ID: "1", From: s.To, To: s.From, Payload: []wire.Content{event.Raw()}}
}

func BenchmarkReadPublish(b *testing.B) {
	r := wire.NewReader(&endless{s: strings.Repeat(publishIQ, 64)}, wire.Limits{})
	b.ReportAllocs()
	b.SetBytes(int64(len(publishIQ)))
	for b.Loop() {
		e, err := r.Next()
		if err == nil {
			_, err = wire.DecodeStanza(e)
		}
		if err != nil {
			b.Fatal(err)
		}
	}
}

// BenchmarkEncodingXMLTokens is the yardstick: the same input, tokens only.
func BenchmarkEncodingXMLTokens(b *testing.B) {
	d := xml.NewDecoder(&endless{s: strings.Repeat(publishIQ, 64)})
	b.ReportAllocs()
	b.SetBytes(int64(len(publishIQ)))
	for b.Loop() {
		for end := false; !end; {
			token, err := d.RawToken()
			if err != nil {
				b.Fatal(err)
			}
			tag, ok := token.(xml.EndElement)
			end = ok && tag.Name.Local == "iq"
		}
	}
}

func BenchmarkPayloadRaw(b *testing.B) {
	e := payloadOf(stanza(b, publishIQ))
	b.ReportAllocs()
	for b.Loop() {
		e.Raw()
	}
}

func BenchmarkAppendNotification(b *testing.B) {
	s, buf := notification(b), []byte(nil)
	b.ReportAllocs()
	for b.Loop() {
		buf = s.Append(buf[:0])
	}
}

// BenchmarkAwkwardMegabyte reads and writes the shapes that invite quadratic cost.
func BenchmarkAwkwardMegabyte(b *testing.B) {
	declare := "<o" + repeat(256, " xmlns:p%03d='u'") + "><a"
	for name, s := range map[string]string{
		"attributes": declare + repeat(70_000, " p000:b%d=''") + "/></o>",
		"prefixes":   declare + ">" + strings.Repeat("<p000:b/>", 110_000) + "</a></o>",
		"colons":     declare + ">" + strings.Repeat("p999:", 200_000) + "</a></o>",
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				e, err := wire.Parse(s)
				require.NoError(b, err)
				e.Child("", "a").Raw()
			}
		})
	}
}

// BenchmarkMeasurePage measures a result as the service does before it sends it.
func BenchmarkMeasurePage(b *testing.B) {
	payload := wire.MustParse(`<entry xmlns='http://www.w3.org/2005/Atom'><title>It's "news"</title><link rel='alternate' href='https://example.org/1'/>` +
		`<summary>` + strings.Repeat("Some text. ", 15) + `</summary></entry>`).Raw()
	for _, items := range []int{20, 1000} {
		list := wire.New(wire.NSPubSub, "items", "node", "news")
		for range items {
			list.Add(wire.New(wire.NSPubSub, "item", "id", "ABCDEFGHIJKLMNOPQRSTUVWXYZ").Add(payload))
		}
		page := wire.Stanza{Kind: wire.IQ, Payload: []wire.Content{list}}
		for name, estimate := range map[string]func(int) int{"own": page.Estimate, "relayed": page.EstimateRelayed} {
			b.Run(fmt.Sprintf("%s/items=%d", name, items), func(b *testing.B) {
				for b.Loop() {
					estimate(400 << 10)
				}
			})
		}
	}
	b.Run("payload", func(b *testing.B) {
		for b.Loop() {
			payload.RelayedSize()
		}
	})
}
