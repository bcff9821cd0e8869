package pubsub_test

import (
	"context"
	"fmt"
	"log"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

func printStanzas(_ context.Context, stanzas []wire.Stanza) error {
	for _, st := range stanzas {
		if err := st.Err(); err != nil {
			fmt.Println(st.Type, "to", st.To, "-", err.Text)
		} else {
			fmt.Println(st.Type, "to", st.To)
		}
	}
	return nil
}

func handleAll(ctx context.Context, service *pubsub.Service, stanzas ...string) {
	for _, text := range stanzas {
		st, err := wire.ParseStanza(text)
		if err == nil {
			err = service.Handle(ctx, st)
		}
		if err != nil {
			log.Fatal(err)
		}
	}
}

// Stanzas go in through Handle, and come out through the function given to New.
func Example() {
	ctx := context.Background()
	service, err := pubsub.New(memory.New(), printStanzas)
	if err != nil {
		log.Fatal(err)
	}
	defer service.Close(ctx)

	handleAll(ctx, service,
		`<iq type='set' id='1' from='sensor@example.org/roof' to='pubsub.example.org'>
		  <pubsub xmlns='http://jabber.org/protocol/pubsub'>
		    <publish node='weather'><item><wind xmlns='urn:example:weather'>12</wind></item></publish>
		  </pubsub>
		</iq>`,
		`<iq type='set' id='2' from='display@example.org/hall' to='pubsub.example.org'>
		  <pubsub xmlns='http://jabber.org/protocol/pubsub'>
		    <subscribe node='weather' jid='display@example.org'/>
		  </pubsub>
		</iq>`)
	// Output:
	// result to sensor@example.org/roof
	// result to display@example.org/hall
	// headline to display@example.org
}

// This extension makes every node append-only.
func ExampleExtension() {
	appendOnly := pubsub.Extension{
		Name: "append-only",
		Check: func(tx *pubsub.Tx, c *pubsub.Change) error {
			for _, it := range c.Items {
				if _, exists := tx.Item(it.ID); exists && !c.Actor.IsZero() {
					return wire.NewError(wire.Cancel, wire.NotAllowed, "items cannot be changed")
				}
			}
			return nil
		},
	}

	ctx := context.Background()
	service, err := pubsub.New(memory.New(), printStanzas, appendOnly)
	if err != nil {
		log.Fatal(err)
	}
	defer service.Close(ctx)

	entry := `<iq type='set' id='1' from='clerk@example.org/desk' to='pubsub.example.org'>
	  <pubsub xmlns='http://jabber.org/protocol/pubsub'>
	    <publish node='ledger'><item id='entry-1'><sum xmlns='urn:example:ledger'>5</sum></item></publish>
	  </pubsub>
	</iq>`
	handleAll(ctx, service, entry, entry)
	// Output:
	// result to clerk@example.org/desk
	// error to clerk@example.org/desk - items cannot be changed
}
