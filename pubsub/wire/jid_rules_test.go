package wire_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

var allRules = []wire.AddressRules{wire.PRECIS, wire.Stringprep, wire.AsRouted}

func ExampleAddressRules() {
	for _, rules := range []wire.AddressRules{wire.PRECIS, wire.Stringprep} {
		fmt.Println(rules.ParseJID("Straße@Example.org"))
	}
	// Output:
	// straße@example.org <nil>
	// strasse@example.org <nil>
}

func TestAddressRules(t *testing.T) {
	zalgo := "a@b/x" + strings.Repeat("\u0316", 40)
	for _, c := range []struct{ typed, precis, stringprep, routed string }{
		{"straße@b", "straße@b", "strasse@b", "straße@b"},
		{"Straße@B.", "straße@b", "strasse@b", "strasse@b"},
		{"ς@faß.de", "ς@faß.de", "σ@fass.de", "ς@faß.de"},
		{"ＡＢ@ｂ．c/Ａ", "ab@b.c/Ａ", "ab@b.c/A", "ab@b.c/Ａ"},
		{"a@XN--bcher-kva.test", "a@bücher.test", "a@xn--bcher-kva.test", "a@xn--bcher-kva.test"},
		{"a@BU\u0308CHER.test", "a@bücher.test", "a@bücher.test", "a@bücher.test"},
		{"a@b。c", "a@b.c", "a@b。c", "a@b。c"},
		// Unicode 3.2 knows neither of these capitals, nor the squared letter.
		{"Ⱥẞ@b", "ⱥß@b", "Ⱥẞ@b", "Ⱥẞ@b"},
		{"🄰@b", "🄰@b", "🄰@b", "🄰@b"},
		// One kind of server refuses a part, which leaves the others as they were.
		{"Sun☀\ufe0f@b", "sun☀@b", "sun☀@b", "sun☀@b"},
		{"henryⅣ@b", "henryiv@b", "henryiv@b", "henryiv@b"},
		{"straße@My_Host/x", "straße@my_host/x", "strasse@my_host/x", "straße@my_host/x"},
		{"straße@b/x\u00ad", "straße@b/x", "strasse@b/x", "straße@b/x"},
		{"straße@b/\ufffd", "straße@b/\ufffd", "strasse@b/\ufffd", "straße@b/\ufffd"},
		{"a@-b--.c", "a@-b--.c", "a@-b--.c", "a@-b--.c"},
		{"a@[::1]/ x", "a@[::1]/ x", "a@[::1]/ x", "a@[::1]/ x"},
	} {
		for i, want := range []string{c.precis, c.stringprep, c.routed} {
			got, err := allRules[i].ParseJID(c.typed)
			require.NoError(t, err)
			assert.Equal(t, want, got.String(), "%+q under rules %d", c.typed, i)
		}
	}
	got, err := wire.Stringprep.ParseJID(zalgo)
	require.NoError(t, err)
	assert.Equal(t, zalgo, got.String())
}

func TestNoRulesTakeWhatIsNoAddress(t *testing.T) {
	for _, s := range []string{
		"", ".", "@b", "a@", "a@b/", "a@b@c", "a b@c", "a@b c", "a@b:5222", "*.b", "a@b,c", "a@[b]", "a＠b", "a@b／c", "a＇@b",
		"\u00ad@b", "a@\u00ad", "a@b/\u00ad", "a@b/\x00", "\xff@b", "a@b/\xff", strings.Repeat("☀", 342) + "@b", strings.Repeat("\u00ad", 9000) + "a",
	} {
		for _, rules := range allRules {
			_, err := rules.ParseJID(s)
			require.ErrorIs(t, err, wire.JIDMalformed, "%+.40q under rules %d", s, rules)
		}
	}
}

func TestAddressesReadBack(t *testing.T) {
	part := rapid.StringOfN(rapid.OneOf(rapid.RuneFrom([]rune("aZß.ς☀Ⱥ_Ⅳ\u00ad\u0301\u200d。😀\ufffd")), rapid.Rune()), 1, 4, -1)
	rapid.Check(t, func(t *rapid.T) {
		for range 20 {
			typed := part.Draw(t, "local") + "@" + part.Draw(t, "domain") + "/" + part.Draw(t, "resource")
			if strict, err := wire.ParseJID(typed); err == nil {
				lenient, _ := wire.PRECIS.ParseJID(typed)
				require.Equal(t, strict, lenient)
			}
			for _, rules := range allRules {
				j, err := rules.ParseJID(typed)
				if err != nil {
					continue
				}
				for _, reader := range []wire.AddressRules{rules, wire.AsRouted} {
					for _, stored := range []wire.JID{j, j.Bare(), j.Domain()} {
						again, err := reader.ParseJID(stored.String())
						require.NoError(t, err)
						require.Equal(t, stored, again)
					}
				}
			}
		}
	})
}

func TestStanzasTakeWhatServersRoute(t *testing.T) {
	e := wire.MustParse("<message from='sun☀@example.org/x' to='Straße@xn--bcher-kva.test'/>")
	s, err := wire.DecodeStanza(e)
	require.NoError(t, err)
	assert.Equal(t, "<message from='sun☀@example.org/x' to='straße@bücher.test'/>", s.String())
	s, err = wire.Stringprep.DecodeStanza(e)
	require.NoError(t, err)
	assert.Equal(t, "<message from='sun☀@example.org/x' to='strasse@xn--bcher-kva.test'/>", s.String())

	other, err := s.To.WithResource("y")
	require.NoError(t, err)
	assert.Equal(t, "strasse@xn--bcher-kva.test/y", other.String())
	_, err = wire.ParseJID(s.From.String())
	require.ErrorIs(t, err, wire.JIDMalformed, "RFC 7622 has no symbols in a local part")
}
