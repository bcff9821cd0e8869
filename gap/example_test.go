package gap_test

import (
	"context"
	"fmt"
	"log"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/inproc"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func quote(ctx context.Context, node *client.Node, price string) {
	bid := wire.New("urn:example:prices", "bid").Add(wire.Text(price))
	_, err := gap.Send(ctx, node, gap.Publish{Type: gap.TypeUpdate, Fields: gap.Fields(bid)})
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleSubscriber() {
	ctx := context.Background()
	service := inproc.Start(gap.Extension()) // stands in for a server; examples/bot logs in to one
	defer service.Close()
	copper := service.Node("feed@example.org/a", "copper")
	quote(ctx, copper, "410")

	bot := service.Client("bot@example.org/a")
	subscriber := gap.Subscriber{Client: bot, Service: service.Address, Topics: []string{"copper"}}
	for event, err := range subscriber.Events(ctx) {
		if err != nil {
			log.Panic(err)
		}
		switch event.Kind {
		case gap.Started, gap.Reset, gap.Published:
			fmt.Println(event.Type, event.Checkpoint.Image.Get("bid").Text())
		case gap.Overdue, gap.Dropped:
			fmt.Println("the price is stale")
		}

		if event.Kind != gap.Started {
			break
		}
		quote(ctx, copper, "412")
	}
	// Output:
	// image 410
	// update 412
}

func ExampleSnapshot() {
	ctx := context.Background()
	service := inproc.Start(gap.Extension()) // stands in for a server; examples/bot logs in to one
	defer service.Close()
	copper := service.Node("feed@example.org/a", "copper")
	quote(ctx, copper, "410")
	quote(ctx, copper, "412")

	now, err := gap.Snapshot(ctx, copper)
	fmt.Println(now.Source, now.Image.Get("bid").Text(), err)
	// Output: pubsub.example.org/copper 412 <nil>
}

func ExampleRelay() {
	ctx, cancel := context.WithCancel(context.Background())
	upstream, local := inproc.Start(gap.Extension()), inproc.Start(gap.Extension())
	defer upstream.Close()
	defer local.Close()
	quote(ctx, upstream.Node("feed@example.org/a", "copper"), "410")

	bot := upstream.Client("relay@example.org/a")
	relay := gap.Relay{
		Upstream: gap.Subscriber{Client: bot, Service: upstream.Address, Topics: []string{"copper"}},
		Service:  local.Service, Address: local.Address,
		Config: pubsub.Values{gap.FieldGrant: {"gold example.org"}},
	}
	ended := make(chan error)
	go func() { ended <- relay.Run(ctx) }()

	reader := gap.Subscriber{Client: local.Client("bot@example.org/a"), Service: local.Address, Topics: []string{"copper"}, Await: true}
	for event, err := range reader.Events(ctx) {
		fmt.Println(event.Fields[0].Payload.Text(), err)
		break
	}
	cancel()
	fmt.Println(<-ended)
	// Output:
	// 410 <nil>
	// context canceled
}

func ExampleReorder() {
	var link gap.Reorder
	for _, n := range []uint64{0, 4, 1, 1} {
		link.Add(gap.Publish{LinkSeq: n})
	}
	for p, ok := link.Next(); ok; p, ok = link.Next() {
		fmt.Println("in order:", p.LinkSeq)
	}
	fmt.Println(gap.Query{LinkGaps: link.Gaps()}.Element())
	// Output:
	// in order: 0
	// in order: 1
	// <query xmlns='jabber:iq:pubsub'><gap linkfrom='2' linkto='3'/></query>
}
