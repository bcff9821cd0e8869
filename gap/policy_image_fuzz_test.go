package gap_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func FuzzSavedImage(f *testing.F) {
	var seed gap.Image
	seed.Apply(gap.Publish{Type: gap.TypeImage, Fields: []gap.Field{
		{Payload: wire.MustParse(`<price xmlns='urn:example:test'>1</price>`), Token: "paid"},
		{ID: "item", Payload: wire.MustParse(`<note xmlns='urn:example:test'/>`)},
	}})
	saved, err := seed.MarshalText()
	require.NoError(f, err)
	f.Add(saved)
	f.Fuzz(func(t *testing.T, text []byte) {
		var image, again gap.Image
		if image.UnmarshalText(text) != nil {
			return
		}
		saved, err := image.MarshalText()
		require.NoError(t, err)
		require.NoError(t, again.UnmarshalText(saved))
		require.Equal(t, image.Len(), again.Len())
		for _, field := range image.Fields() {
			require.True(t, wire.Equal(field.Payload, again.Get(field.Key())), field.Key())
		}
	})
}
