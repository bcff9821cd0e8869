package orderby_test

import (
	"context"
	"fmt"
	"log"

	"github.com/pubsubx/pubsubx/examples/orderby"
	"github.com/pubsubx/pubsubx/internal/test/inproc"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Correcting an old post does not bring it to the top.
func Example() {
	ctx := context.Background()
	service := inproc.Start(orderby.Extension())
	defer service.Close()
	blog := service.Node("author@example.org/desk", "blog")
	for _, id := range []string{"monday", "tuesday", "monday"} {
		if _, err := blog.Publish(ctx, client.Item{ID: id, Payload: wire.New("urn:example:blog", "post")}); err != nil {
			log.Panic(err)
		}
	}

	page, err := blog.With(orderby.Descending(orderby.Creation)).Items(ctx, client.Query{Last: 10})
	if err != nil {
		log.Panic(err)
	}
	for _, post := range page.Items {
		fmt.Println(post.ID)
	}
	// Output:
	// tuesday
	// monday
}
