package main

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/pubsubx/pubsubx/examples/internal/demo"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

const catalogueSize = 1000

// returningReader has a bot resume a saved copy of a node that changed meanwhile.
func returningReader(ctx context.Context, w *demo.World, say sayFunc) error {
	shop, err := w.Node("shop", "catalogue")
	if err != nil {
		return err
	}
	products := make([]client.Item, catalogueSize)
	for i := range products {
		products[i] = productAt(i, 100)
	}
	if _, err := shop.PublishBatch(ctx, products); err != nil {
		return err
	}

	till, err := w.Node("till", "catalogue")
	if err != nil {
		return err
	}
	var saved bytes.Buffer
	before := seq.NewMirror(till)
	if err := before.Sync(ctx); err != nil {
		return err
	}
	if err := before.Save(&saved); err != nil {
		return err
	}
	say("A bot mirrors a catalogue of %d products, saves its copy and stops.", before.Len())

	if _, err := shop.PublishBatch(ctx, []client.Item{productAt(7, 80), productAt(8, 120)}); err != nil {
		return err
	}
	if err := shop.Retract(ctx, products[9].ID); err != nil {
		return err
	}
	say("Two prices change and one product is withdrawn. The bot hears nothing of it.")

	after, changes := seq.NewMirror(till), 0
	after.OnChange = func(seq.Change[client.Item]) { changes++ }
	if err := after.Load(&saved); err != nil {
		return err
	}
	if err := after.Sync(ctx); err != nil {
		return err
	}
	whole, err := till.Items(ctx, client.Query{})
	if err != nil {
		return err
	}
	copied := maps.Collect(after.All())
	differs := func(item client.Item) bool { return !wire.Equal(item.Payload, copied[item.ID].Payload) }
	if len(copied) != len(whole.Items) || slices.ContainsFunc(whole.Items, differs) {
		return fmt.Errorf("the resumed copy of %d products differs from the catalogue of %d", len(copied), len(whole.Items))
	}

	// The mirror's request once more, to weigh its reply.
	delta, err := till.With(seq.Position{Num: before.Num()}.Element()).Items(ctx, client.Query{})
	if err != nil {
		return err
	}
	if delta.Stanza.Size()*50 > whole.Stanza.Size() {
		return fmt.Errorf("catching up took %d bytes, where the whole catalogue takes %d", delta.Stanza.Size(), whole.Stanza.Size())
	}
	say("It resumes, learns of %d changes in %d bytes instead of %d, and its copy equals the catalogue.", changes, delta.Stanza.Size(), whole.Stanza.Size())
	return nil
}

func productAt(n, cents int) client.Item {
	return client.Item{ID: "product-" + strconv.Itoa(n), Payload: wire.New("urn:example:tour", "price", "cents", strconv.Itoa(cents))}
}
