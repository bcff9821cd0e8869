package pubsub_test

import (
	"errors"
	"log/slog"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/memory"
)

func TestFailingDueHookDelaysOnlyItsOwnNodes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mended atomic.Bool
		r := newRig(t, memory.New(), pubsub.WithLogger(slog.New(slog.DiscardHandler)), pubsub.Extension{
			Name: "broken",
			Due: func(tx *pubsub.Tx) error {
				if strings.HasPrefix(tx.Key().Node, "bad") && !mended.Load() {
					return errors.New("a damaged record")
				}
				return nil
			},
		})
		fill := func(node string) {
			r.set(alice, create(node, "item_expire=10"))
			r.set(alice, publish(node, "a", ""))
		}
		stored := func(node string) (n int) {
			synctest.Wait()
			r.view(node, func(tx *pubsub.Tx) { n = tx.Len() })
			return n
		}
		for i := range 100 {
			fill("bad" + strconv.Itoa(i))
		}
		time.Sleep(time.Millisecond)
		fill("good")
		time.Sleep(10 * time.Second)
		assert.Zero(t, stored("good"))
		assert.Equal(t, 1, stored("bad0"))

		mended.Store(true)
		time.Sleep(time.Second)
		assert.Zero(t, stored("bad0"), "a failed turn is repeated")
	})
}
