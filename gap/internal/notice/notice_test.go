package notice_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap/internal/notice"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestANoticeAsksOnlyOtherInstancesAndIsSoonForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, a, b := pubsubtest.New(t, nil), notice.NewBoard(), notice.NewBoard()
		bob := wire.MustParseJID("bob@example.org/desk")
		inRoot := func(fn func(root *pubsub.Tx)) {
			require.NoError(t, h.Service().Update(t.Context(), pubsub.NodeKey{Service: h.Address}, func(root *pubsub.Tx) error {
				fn(root)
				return nil
			}))
		}
		var first, second uint64
		var own, others, later []notice.Notice
		inRoot(func(root *pubsub.Tx) {
			first, second = a.Post(root, bob, []string{"x", "y"}), a.Post(root, bob, []string{strings.Repeat("z", 5000)})
			own, others = a.Read(root, first), b.Read(root, 0)
		})
		assert.Greater(t, second, first)
		assert.Equal(t, []notice.Notice{{Number: second}}, own)
		assert.Equal(t, []notice.Notice{{Number: first, Subscriber: bob, Topics: []string{"x", "y"}}, {Number: second, Subscriber: bob, Topics: []string{}}}, others)

		time.Sleep(10 * time.Minute)
		inRoot(func(root *pubsub.Tx) {
			a.Post(root, bob, nil)
			later = b.Read(root, 0)
		})
		assert.Len(t, later, 1)
	})
}
