package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestRun(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), filepath.Join(t.TempDir(), "pubsub.db"), &out))
	reply, err := wire.ParseStanza(out.String())
	require.NoError(t, err)
	values, err := cap.DecodeMap(reply)
	require.NoError(t, err)
	assert.NotEqual(t, cap.Absent, values.Get("wind"), "%s", reply)
}
