package gosrc_test

import (
	"context"
	"errors"
	"log"
	"os"
	"os/signal"
	"time"

	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store/memory"
)

func ExampleDial() {
	ctx := context.Background()

	c, err := gosrc.Dial(ctx, "bot@example.org", os.Getenv("BOT_PASSWORD"))
	if err != nil {
		panic(err)
	}
	defer c.Close()

	mirror := seq.NewMirror(c.Node(wire.MustParseJID("pubsub.example.org"), "weather"))
	if err := mirror.Run(ctx); errors.Is(err, gosrc.ErrUnauthorized) {
		log.Print("the password has changed")
	}
}

func ExampleAttach() {
	ctx := context.Background()

	router := xmpp.NewRouter() // with the bot's own routes
	xc, err := xmpp.NewClient(&xmpp.Config{
		Jid:        "bot@example.org/weather",
		Credential: xmpp.Password(os.Getenv("BOT_PASSWORD")),
	}, router, func(err error) { log.Print(err) })
	if err != nil {
		panic(err)
	}
	c, err := gosrc.Attach(xc) // before connecting
	if err != nil {
		panic(err)
	}
	defer c.Close()

	node := c.Node(wire.MustParseJID("pubsub.example.org"), "weather")
	manager := xmpp.NewStreamManager(xc, func(xmpp.Sender) { // after each login
		if _, err := node.Subscribe(ctx); err != nil {
			log.Print(err)
		}
	})
	log.Print(manager.Run())
}

func ExampleMount() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	router := xmpp.NewRouter() // with the component's own routes
	xc, err := xmpp.NewComponent(xmpp.ComponentOptions{
		TransportConfiguration: xmpp.TransportConfiguration{Address: "127.0.0.1:5347"},
		Domain:                 "pubsub.example.org",
		Secret:                 os.Getenv("COMPONENT_SECRET"),
	}, router, func(err error) { log.Print(err); stop() })
	if err != nil {
		panic(err)
	}

	mounted, err := gosrc.Mount(xc, router)
	if err != nil {
		panic(err)
	}
	service, err := pubsub.New(memory.New(), mounted.Send)
	if err != nil {
		panic(err)
	}
	defer service.Close(context.Background())
	mounted.SetHandler(ctx, service.Handle)
	if err := xc.Connect(); err != nil {
		panic(err)
	}
	<-ctx.Done()
}

func ExampleComponent() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()

	component := gosrc.NewComponent(gosrc.ComponentConfig{
		Server:    "127.0.0.1:5347",
		Domain:    wire.MustParseJID("pubsub.example.org"),
		Secret:    os.Getenv("COMPONENT_SECRET"),
		Addresses: wire.Stringprep, // as Prosody and ejabberd spell them
	})
	service, err := pubsub.New(memory.New(), component.Send, pubsub.WithAddressRules(wire.Stringprep))
	if err != nil {
		panic(err)
	}
	go func() {
		defer stop()
		if err := component.Run(context.Background(), service.Handle); err != nil {
			log.Print(err)
		}
	}()

	<-ctx.Done()
	draining, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	if err := component.Shutdown(draining, service.Close); err != nil {
		log.Print(err)
	}
}
