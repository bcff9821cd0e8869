package orderby_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/examples/orderby"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
)

func TestACorrectionKeepsItsPlace(t *testing.T) {
	h := pubsubtest.New(t, nil, orderby.Extension())
	blog := h.Client("author@example.org/desk").Node(h.Address, "blog")
	publish(t, blog, "monday", "tuesday", "monday")

	page, err := blog.With(orderby.Descending(orderby.Creation)).Items(t.Context(), client.Query{})
	require.NoError(t, err)
	require.Equal(t, []string{"tuesday", "monday"}, ids(page.Items))
}
