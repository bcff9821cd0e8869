//go:build unix

package store_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub"
)

func TestPostgres(t *testing.T) {
	pg := testenv.StartPostgres(t)
	s := open(t, strings.Replace(pg.URL(), "postgres:", "postgresql:", 1))
	assert.Implements(t, (*pubsub.Watcher)(nil), s)
	assert.Equal(t, pubsub.StoreInfo{Parallel: 4, Reopens: true}, s.Info())

	copyThrough(t, sqliteURL(t), pg.NewURL(t), sqliteURL(t))
}
