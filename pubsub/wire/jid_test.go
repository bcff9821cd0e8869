package wire_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"mellium.im/xmpp/jid"
	"pgregory.net/rapid"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// checkJID holds ParseJID to the library behind its slow path.
func checkJID(t require.TestingT, s string) {
	want, wantErr := jid.Parse(s)
	got, err := wire.ParseJID(s)
	if err != nil {
		require.ErrorIs(t, err, wire.JIDMalformed)
		again, againErr := jid.Parse(want.String())
		require.True(t, wantErr != nil || againErr != nil || !again.Equal(want) || len(s) > 12_000, "refused %q", s)
		return
	}
	require.NoError(t, wantErr)
	require.Equal(t,
		[]string{want.String(), want.Localpart(), want.Domainpart(), want.Resourcepart(), want.Bare().String()},
		[]string{got.String(), got.Local(), got.Domain().String(), got.Resource(), got.Bare().String()})
	require.Equal(t, got, wire.MustParseJID(got.String()))
}

func TestParseJIDAgreesWithTheLibrary(t *testing.T) {
	nearlyPlain := rapid.StringMatching(`([a-z0-9._+A-]{0,4}@)?[a-z0-9-]{0,5}(\.(xn--)?[a-z0-9_-]{0,4}){0,3}(/[ -~]{0,4})?`)
	rapid.Check(t, func(t *rapid.T) {
		for _, s := range rapid.SliceOfN(rapid.OneOf(nearlyPlain, rapid.String()), 20, 20).Draw(t, "addresses") {
			checkJID(t, s)
		}
	})
}

func FuzzParseJID(f *testing.F) {
	for _, s := range []string{
		"", "a@b/c@d/e", "b/c@d", "@b", "a@", "a@b/", "a@b.", "a@b..", "É@Bücher.example/É", "xn--bcher-kva.example", "[::1]", "127.0.0.1", "a＠b", "a／b",
		strings.Repeat("a", 1023) + "@b", strings.Repeat("a", 1024) + "@b", strings.Repeat("a", 64) + ".b",
	} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) { checkJID(t, s) })
}

func TestPlainJIDsDoNotAllocate(t *testing.T) {
	assert.Zero(t, testing.AllocsPerRun(10, func() { wire.MustParseJID("pump-7@plant.example/Line_2").Bare().Domain() }))
}

func TestJIDMethods(t *testing.T) {
	j, err := wire.MustParseJID("a@b/c").WithResource("d/e")
	require.NoError(t, err)
	assert.False(t, j.IsBare())
	assert.True(t, j.Bare().IsBare())
	text, err := j.MarshalText()
	require.NoError(t, err)
	assert.Equal(t, "a@b/d/e", string(text))

	_, err = wire.JID{}.WithResource("c")
	require.Error(t, err)
	require.Error(t, j.UnmarshalText([]byte("@")))
	assert.False(t, j.IsZero())
	require.NoError(t, j.UnmarshalText(nil))
	assert.True(t, j.IsZero())
}
