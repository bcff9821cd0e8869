package seq_test

import (
	"bytes"
	"context"
	"fmt"
	"log"

	"github.com/pubsubx/pubsubx/internal/test/inproc"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store/memory"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func setPrice(ctx context.Context, node *client.Node, id, cents string) {
	_, err := node.Publish(ctx, client.Item{ID: id, Payload: wire.New("urn:example:shop", "price", "cents", cents)})
	check(err)
}

func ExampleNewMirror() {
	ctx := context.Background()
	service := inproc.Start(seq.Extension()) // stands in for a server; examples/bot logs in to one
	defer service.Close()
	shop, node := service.Node("shop@example.org/a", "prices"), service.Node("till@example.org/a", "prices")
	setPrice(ctx, shop, "tea", "250")
	setPrice(ctx, shop, "scone", "300")

	var file bytes.Buffer
	yesterday := seq.NewMirror(node)
	check(yesterday.Sync(ctx))
	check(yesterday.Save(&file))

	check(shop.Retract(ctx, "scone"))
	setPrice(ctx, shop, "cake", "400")

	mirror := seq.NewMirror(node)
	mirror.OnChange = func(c seq.Change[client.Item]) { fmt.Println(c.ID, "removed:", c.Removed) }
	check(mirror.Load(&file))
	check(mirror.Sync(ctx))
	for id, item := range mirror.All() {
		fmt.Println(id, "costs", item.Payload.Attr("cents"))
	}
	// Output:
	// scone removed: true
	// cake removed: false
	// tea costs 250
	// cake costs 400
}

func ExampleMirror_Run() {
	ctx, stop := context.WithCancel(context.Background())
	service := inproc.Start(seq.Extension()) // stands in for a server; examples/bot logs in to one
	defer service.Close()

	nodes := seq.NewDiscoMirror(service.Node("bot@example.org/a", ""))
	nodes.OnChange = func(c seq.Change[client.Entry]) {
		fmt.Println("new node:", c.Value.Node)
		stop()
	}
	go func() { _ = service.Node("shop@example.org/a", "prices").Create(ctx) }()
	fmt.Println(nodes.Run(ctx))
	// Output:
	// new node: prices
	// context canceled
}

func ExampleRosters() {
	ctx := context.Background()
	route := func(st wire.Stanza) { fmt.Println(st.Type, "for", st.To) }
	send := func(context.Context, []wire.Stanza) error { return nil } // the service's own stanzas

	rosters := seq.NewRosters(route)
	service, err := pubsub.New(memory.New(), send, pubsub.WithRosters(rosters))
	check(err)
	defer service.Close(ctx)
	rosters.Use(service)

	get, err := wire.ParseStanza(`<iq type='get' id='1' from='ana@example.org/desk'><query xmlns='jabber:iq:roster' ver=''/></iq>`)
	check(err)
	check(rosters.Answer(ctx, get))
	defer rosters.Leave(get.From)

	_, err = rosters.Update(ctx, get.From.Bare(), wire.MustParseJID("ben@example.net"), func(s *seq.RosterState) {
		s.Listed, s.Name = true, "Ben"
	})
	check(err)
	// Output:
	// result for ana@example.org/desk
	// set for ana@example.org/desk
}

func ExampleAnswerRoster() {
	roster := newLogSet[seq.RosterItem]() // the host's own seq.Set
	roster.write("ben@example.net", seq.RosterItem{JID: wire.MustParseJID("ben@example.net"), To: true}, false)

	get, err := wire.ParseStanza(`<iq type='get' id='1' from='ana@example.org/desk'><query xmlns='jabber:iq:roster' ver=''/></iq>`)
	check(err)
	stanzas, versioning, err := seq.AnswerRoster(get, roster)
	check(err)
	fmt.Println(stanzas[0].First())
	fmt.Printf("%+v\n", versioning)
	// Output:
	// <query xmlns='jabber:iq:roster' ver='2'><item jid='ben@example.net' subscription='to'/></query>
	// {Seq:false Ver:true}
}
