package pubsubtest_test

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func addOne(current *wire.Element) (*wire.Element, error) {
	n, _ := strconv.Atoi(current.Attr("n"))
	return wire.New("urn:example:stats", "count", "n", strconv.Itoa(n+1)), nil
}

// This is the test that the manual shows to bot authors.
func TestBotOverABadLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := pubsubtest.New(t, nil, cap.Extension())
		link := h.Link("bot@example.org/test")
		link.SetFaults(pubsubtest.Faults{Seed: 1, Delay: time.Second, Reorder: 0.3})
		node := link.Client().Node(h.Address, "stats")

		_, err := cap.Update(t.Context(), node, "visits", addOne)
		require.NoError(t, err)
		h.Restart()
		item, err := cap.Update(t.Context(), node, "visits", addOne)
		require.NoError(t, err)
		require.Equal(t, "2", item.Payload.Attr("n"))
	})
}

// A bot's test gets a service and a client of it, inside a test function.
func ExampleNew() {
	var t *testing.T // the test's
	synctest.Test(t, func(t *testing.T) {
		h := pubsubtest.New(t, nil, cap.Extension())
		node := h.Client("bot@example.org/test").Node(h.Address, "stats")
		if _, err := cap.Update(t.Context(), node, "visits", addOne); err != nil {
			t.Fatal(err)
		}
	})
}
