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
	assert.Equal(t, `editor reads news: fetched
editor reads news: from the cache
visitor reads news: from the cache
editor reads drafts: fetched
editor reads drafts: from the cache
visitor reads drafts: refused
`, out.String())
}
