package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// direct is a Conn that leads straight to a service in the same process.
type direct struct {
	service *pubsub.Service
	inbox   chan wire.Stanza
}

func (d *direct) Send(ctx context.Context, s wire.Stanza) error { return d.service.Handle(ctx, s) }

func (d *direct) Receive(ctx context.Context) (wire.Stanza, error) {
	select {
	case s := <-d.inbox:
		return s, nil
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}

// dial stands in for gosrc.Attach or mellium.NewClient.
func dial() (c *client.Client, hangUp func()) {
	d := &direct{inbox: make(chan wire.Stanza, 100)}
	var err error
	d.service, err = pubsub.New(memory.New(), func(_ context.Context, stanzas []wire.Stanza) error {
		for _, s := range stanzas {
			d.inbox <- s
		}
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	c = client.New(d, wire.MustParseJID("bot@example.org/desk"))
	return c, func() {
		c.Close()
		_ = d.service.Close(context.Background())
	}
}

func Example() {
	ctx := context.Background()
	c, hangUp := dial()
	defer hangUp()

	node := c.Node(wire.MustParseJID("pubsub.example.org"), "weather")
	if err := node.Create(ctx, wire.IntField("pubsub#max_items", 7)); err != nil {
		panic(err)
	}
	sky := wire.New("urn:example:weather", "sky").Add(wire.Text("rain"))
	if _, err := node.Publish(ctx, client.Item{ID: "monday", Payload: sky}); err != nil {
		panic(err)
	}
	for item, err := range node.AllItems(ctx) {
		if err != nil {
			panic(err)
		}
		fmt.Println(item.ID, item.Payload.Text())
	}
	_, err := node.Item(ctx, "tuesday")
	fmt.Println(errors.Is(err, wire.ItemNotFound))
	// Output:
	// monday rain
	// true
}

func ExampleNode_Events() {
	ctx := context.Background()
	c, hangUp := dial()
	defer hangUp()
	node := c.Node(wire.MustParseJID("pubsub.example.org"), "weather")
	if _, err := node.Publish(ctx, client.Item{ID: "monday", Payload: wire.New("urn:example:weather", "rain")}); err != nil {
		panic(err)
	}

	events := node.Events() // before subscribing, so that none is missed
	defer events.Close()
	if _, err := node.Subscribe(ctx); err != nil {
		panic(err)
	}
	for {
		event, err := events.Next(ctx)
		switch {
		case errors.Is(err, client.ErrReconnected), errors.Is(err, client.ErrOverflow):
			fmt.Println("events may be missing: subscribe and fetch again")
		case err != nil:
			return
		case event.Kind == client.EventPublish:
			for _, item := range event.Items {
				fmt.Println(item.ID, item.Payload.Name)
			}
			return
		}
	}
	// Output: monday rain
}
