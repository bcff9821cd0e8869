package pubsub_test

import (
	"context"
	"encoding/xml"
	"fmt"
	"log"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// An extension that takes the oldest item off a node needs no rules of its own: the Reader
// gives only what the sender may see, and Submit refuses what it may not do.
func ExampleTx_Submit() {
	take := func(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
		reader, err := tx.Reader(req.Stanza.From)
		if err != nil {
			return nil, err
		}
		oldest := slices.Collect(reader.Items(pubsub.ItemQuery{Limit: 1}))
		result := tx.ItemsResult(oldest)
		return result, tx.Submit(&pubsub.Change{Kind: pubsub.Retract, Actor: req.Stanza.From, Items: oldest})
	}
	report := func(_ context.Context, stanzas []wire.Stanza) error {
		for _, st := range stanzas {
			fmt.Println(st.ID, st.Type)
		}
		return nil
	}
	service, err := pubsub.New(memory.New(), report, pubsub.Extension{
		Name:     "take",
		Handlers: []pubsub.Handler{{Payload: xml.Name{Space: "urn:example:take", Local: "take"}, Handle: take}},
	})
	if err != nil {
		log.Panic(err)
	}
	ctx := context.Background()
	defer service.Close(ctx)

	for _, text := range []string{
		`<iq type='set' id='publish' from='owner@example.org/a' to='pubsub.example.org'><pubsub xmlns='http://jabber.org/protocol/pubsub'>
			<publish node='inbox'><item><note xmlns='urn:example:note'/></item></publish></pubsub></iq>`,
		`<iq type='set' id='stranger' from='stranger@example.org/a' to='pubsub.example.org'><take xmlns='urn:example:take' node='inbox'/></iq>`,
		`<iq type='set' id='owner' from='owner@example.org/a' to='pubsub.example.org'><take xmlns='urn:example:take' node='inbox'/></iq>`,
	} {
		st, err := wire.ParseStanza(text)
		if err == nil {
			err = service.Handle(ctx, st)
		}
		if err != nil {
			log.Panic(err)
		}
	}
	// Output:
	// publish result
	// stranger error
	// owner result
}
