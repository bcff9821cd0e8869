package main

import (
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

func TestTheSeqLimitReachesTheExtension(t *testing.T) {
	for limit, want := range map[string]int{"1": 1, "2": 2} {
		synctest.Test(t, func(t *testing.T) {
			f := newFlags()
			require.NoError(t, f.parse([]string{"-seq-max-subscriptions-per-entity", limit}, nil))
			options, err := f.extensions()
			require.NoError(t, err)
			h := pubsubtest.New(t, nil, options...)
			owner, reader := h.Client("owner@example.org/a"), h.Client("reader@example.org/a")
			names := []string{"a", "b"}
			for _, name := range names {
				require.NoError(t, owner.Node(h.Address, name).Create(t.Context()))
				require.NoError(t, seq.NewDiscoMirror(reader.Node(h.Address, name)).Sync(t.Context()))
			}
			pushes := reader.Listen(client.Filter{From: h.Address})
			for _, name := range names {
				_, err := owner.Node(h.Address, name).Publish(t.Context(), client.Item{Payload: wire.New("urn:example:note", "note")})
				require.NoError(t, err)
			}
			synctest.Wait()
			pushes.Close()
			heard := 0
			for _, err := pushes.Next(t.Context()); err == nil; _, err = pushes.Next(t.Context()) {
				heard++
			}
			assert.Equal(t, want, heard)
		})
	}
}
