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
	assert.Equal(t, `copper image      bid 410 ask 414
tin    image      bid 930 ask 941
The reader is away while the market moves.
copper update     ask 414 bid 421
copper correction ask 414 bid 412
tin    update     bid 930 ask 938
`, out.String())
}
