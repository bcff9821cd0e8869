package integration

import (
	"iter"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/store"
)

func TestGapLinkSeesPublishesThroughAnotherInstance(t *testing.T) {
	t.Parallel()
	ctx, url := testContext(t), testenv.StartPostgres(t).URL()
	var instances [2]*pubsubtest.Harness
	for i := range instances {
		s, err := store.Open(ctx, url)
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, s.Close()) })
		// No heartbeat comes in time to stand in for the database's notifications.
		instances[i] = pubsubtest.New(t, s, gap.Extension(gap.WithHeartbeat(time.Hour)))
	}
	a, b := instances[0], instances[1]
	feed := b.Client("feed@example.org/a").Node(b.Address, "prices")
	subscriber := gap.Subscriber{Client: a.Client("reader@example.org/a"), Service: a.Address, Topics: []string{"prices"}}
	next, stop := iter.Pull2(subscriber.Events(ctx))
	defer stop()
	for n := range 30 {
		_, err := gap.Send(ctx, feed, gapUpdate("", "n", strconv.Itoa(n)))
		require.NoError(t, err)
		e, err, _ := next()
		require.NoError(t, err)
		require.Equal(t, n > 0, e.Kind == gap.Published)
		require.Equal(t, strconv.Itoa(n), e.Checkpoint.Image.Get("n").Text())
	}
}
