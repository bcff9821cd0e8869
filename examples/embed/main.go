// Embed is the least that a host does: it starts a service with extensions on SQLite,
// hands it a publish and prints the result. It imports only public packages, so it can
// be copied into another module.
//
//	go run ./examples/embed
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

func main() {
	if err := run(context.Background(), "pubsub.db", os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, path string, out io.Writer) error {
	store, err := sqlite.Open(ctx, path)
	if err != nil {
		return err
	}
	defer store.Close()

	send := func(_ context.Context, stanzas []wire.Stanza) error {
		for _, st := range stanzas {
			fmt.Fprintln(out, st) // a server routes it to st.To
		}
		return nil
	}
	service, err := pubsub.New(store, send, pubsub.WithProfile(pubsub.ProfileStock), cap.Extension(), queue.Extension())
	if err != nil {
		return err
	}
	defer service.Close(ctx) // finishes what Handle has accepted

	st, err := wire.ParseStanza(`<iq type='set' id='1' from='sensor@example.org/roof' to='pubsub.example.org'>
	  <pubsub xmlns='http://jabber.org/protocol/pubsub'>
	    <publish node='weather'><item id='wind'><knots xmlns='urn:example:weather'>12</knots></item></publish>
	  </pubsub>
	</iq>`)
	if err != nil {
		return err
	}
	return service.Handle(ctx, st)
}
