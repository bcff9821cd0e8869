package pubsub

import (
	"testing"

	"github.com/stretchr/testify/require"
)

// FuzzStoredFormats reads a node's state, and the values of a configuration or a
// subscription, from a store that may be damaged.
func FuzzStoredFormats(f *testing.F) {
	f.Add((&nodeState{horizon: 1 << 50, subscribers: 3, flags: "seq\x00"}).encode().Data)
	f.Add(Values{"pubsub#title": {"<a>"}, "list": {"1", "2"}}.encode())
	f.Fuzz(func(t *testing.T, stored string) {
		if state, err := decodeState(State{Data: stored}); err == nil {
			again, err := decodeState(state.encode())
			require.NoError(t, err)
			again.Data = stored
			require.Equal(t, state, again)
		}
		if values, err := decodeValues(stored); err == nil && len(values) > 0 {
			again, err := decodeValues(values.encode())
			require.NoError(t, err)
			require.Equal(t, values, again)
		}
	})
}
