package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRun(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out))
	assert.Equal(t, 8, strings.Count(out.String(), "squared"))
	assert.Regexp(t, `7 squared is 49 \(\w+, attempt 2\)`, out.String())
	assert.Contains(t, out.String(), `"five" is parked after 3 attempts`)
}
