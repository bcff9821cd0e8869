package wire_test

import (
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func requireEstimate(t require.TestingT, s wire.Stanza) {
	size := s.Size()
	require.GreaterOrEqual(t, s.Estimate(math.MaxInt), size, "%s", s)
	require.Equal(t, size, s.Estimate(size), "%s", s)
	require.Equal(t, size, s.Estimate(size-1), "%s", s)

	relayed := s.RelayedSize()
	require.GreaterOrEqual(t, relayed, size, "%s", s)
	require.GreaterOrEqual(t, s.EstimateRelayed(math.MaxInt), relayed, "%s", s)
	require.Equal(t, relayed, s.EstimateRelayed(relayed), "%s", s)
	require.Equal(t, relayed, s.EstimateRelayed(relayed-1), "%s", s)
}

func TestEstimateCoversWhatGrowsWhenWritten(t *testing.T) {
	long := strings.Repeat("x", 500)
	mentions := wire.MustParse("<o xmlns:p='"+long+"'><a>p:x</a></o>").Child("", "a")
	for _, grows := range []string{"", "&", `'"`, ">", "\r", "\x00", "\xff", "1"} {
		text := strings.Repeat(grows, 100)
		for _, c := range []wire.Content{
			wire.Text(text), wire.Raw(long), (*wire.Element)(nil), mentions,
			wire.New("", "a", "b", text).Add(wire.Text(text)).Raw(), wire.MustParse("<a xmlns:p='" + long + "'><p:b p:c=''/><p:b/></a>").Raw(),
			wire.New(text, "a"), wire.New("", text).Add(wire.Text("x")), wire.New("", "a").Set(text, ""), wire.New("", "a", "b", text),
			&wire.Element{Space: "a", Prefix: long, Name: "a"},
			&wire.Element{Name: "a", Attrs: []wire.Attr{{Space: long, Name: "b"}}},
		} {
			requireEstimate(t, wire.Stanza{Kind: wire.Message, Payload: []wire.Content{c, wire.New("", "a").Add(c, c)}})
		}
		requireEstimate(t, wire.Stanza{Kind: wire.Kind(text), ID: text, Type: text, Lang: text, Payload: []wire.Content{wire.Text("x")}})
	}
}
