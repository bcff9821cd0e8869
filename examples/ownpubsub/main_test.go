package main

import (
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestRun(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out))
	assert.Equal(t, `The first edit of the draft is saved.
The second edit of the draft is refused.
The page holds the first edit.
`, out.String())
}

func hostTarget() pubsubtest.Target {
	return pubsubtest.Target{
		Open: func(_ *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
			h := newHost(deliver)
			return func(st wire.Stanza) error { h.handle(st); return nil }
		},
		VirtualTime: true,
	}
}

// A case that reconfigures a node is skipped, as this host cannot.
func TestConformance(t *testing.T) {
	target := hostTarget()
	target.Deviations = map[string]string{
		"XEP-0395 3.2 several items go in together or not at all": "this host takes one item in a request",
	}
	pubsubtest.Run(t, target, cap.Conformance())
}

func TestNoCaseOfTheXEPIsSkipped(t *testing.T) {
	cases, err := fs.ReadFile(cap.Conformance(), "testdata/xep-0395.txt")
	require.NoError(t, err)
	target := hostTarget()
	target.Strict = true
	pubsubtest.Run(t, target, fstest.MapFS{"xep.txt": {Data: cases}})
}
