package postgres

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func FuzzHints(f *testing.F) {
	f.Add(encodeHints("i", []pubsub.NodeKey{{Service: wire.MustParseJID("pubsub.example.org"), Node: "a b"}})[0])
	f.Add("i ? ?")
	f.Fuzz(func(t *testing.T, payload string) {
		instance, keys := decodeHints(payload)
		require.NotEmpty(t, keys, "what cannot be read says that anything may have changed")
		if len(payload) > maxPayload || slices.Contains(keys, pubsub.NodeKey{}) {
			return
		}
		var again []pubsub.NodeKey
		for _, payload := range encodeHints(instance, keys) {
			_, some := decodeHints(payload)
			again = append(again, some...)
		}
		require.Equal(t, keys, again)
	})
}
