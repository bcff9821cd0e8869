package main

import (
	"context"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/pubsub"
)

func TestTour(t *testing.T) {
	tmp := t.TempDir()
	t.Setenv("TMPDIR", tmp)
	var out strings.Builder
	require.NoError(t, tour(t.Context(), &out, scenes()))
	t.Log(out.String())
	for _, s := range scenes() {
		assert.Contains(t, out.String(), s.title)
	}
	assert.Contains(t, out.String(), "With plain publishes it ends at 5: 35 updates")
	assert.Contains(t, out.String(), "With cap.Update it ends at 40:")

	left, err := os.ReadDir(tmp)
	require.NoError(t, err)
	assert.Empty(t, left, "the tour removes its files")
}

func TestEachSceneFailsWithoutItsExtension(t *testing.T) {
	for _, s := range scenes() {
		t.Run(s.extension.Name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
			defer cancel()
			s.extension = pubsub.Extension{Name: "idle"}
			require.ErrorContains(t, tour(ctx, io.Discard, []scene{s}), s.title)
		})
	}
}

func TestTourFailsIfUpdatesAreLost(t *testing.T) {
	careless := cap.Extension()
	careless.Check = nil // it still advertises the comparison, but makes none
	var out strings.Builder
	err := tour(t.Context(), &out, []scene{{"careless", careless, racingWriters}})
	require.ErrorContains(t, err, "cap.Update lost updates: the counter is 5, not 40")
	assert.NotContains(t, out.String(), "checked")
}
