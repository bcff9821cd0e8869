package mellium_test

import (
	"context"
	"crypto/tls"
	"log"
	"os"

	"mellium.im/sasl"
	"mellium.im/xmpp"
	"mellium.im/xmpp/jid"

	"github.com/pubsubx/pubsubx/pubsub/mellium"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func Example() {
	ctx := context.Background()
	// Cancelling this context just after the login could break the session.
	session, err := xmpp.DialClientSession(context.WithoutCancel(ctx), jid.MustParse("bot@example.org"),
		xmpp.StartTLS(&tls.Config{ServerName: "example.org"}),
		xmpp.SASL("", os.Getenv("BOT_PASSWORD"), sasl.ScramSha256, sasl.ScramSha1),
		xmpp.BindResource())
	if err != nil {
		panic(err)
	}
	defer session.Close()

	c := mellium.NewClient()
	defer c.Close()
	handler, err := c.Attach(session, nil) // or the bot's own handler in place of nil
	if err != nil {
		panic(err)
	}
	go func() { log.Print(session.Serve(handler)) }()

	if _, err := c.Node(wire.MustParseJID("pubsub.example.org"), "weather").Subscribe(ctx); err != nil {
		log.Print(err)
	}
}
