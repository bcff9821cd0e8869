// Gateway reads nodes for several users through one caching.Cache, as a web front
// end would. The users share the copy of a public node, but not that of a private one.
//
//	go run ./examples/gateway
package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/examples/internal/demo"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func main() { demo.Main(run) }

func run(ctx context.Context, out io.Writer) (err error) {
	w, err := demo.Start(ctx, caching.Extension())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	editor, err := w.Login("editor")
	if err != nil {
		return err
	}
	visitor, err := w.Login("visitor")
	if err != nil {
		return err
	}
	for name, access := range map[string]string{"news": "open", "drafts": "whitelist"} {
		story := client.Item{ID: "story", Payload: wire.New("urn:example:news", "story")}
		_, err := editor.Node(w.Service, name).Publish(ctx, story,
			wire.TextField("pubsub#access_model", access), wire.BoolField(caching.FieldAlwaysNotify, true))
		if err != nil {
			return err
		}
	}

	cache := caching.Cache{MaxBytes: 1 << 20}
	for _, name := range []string{"news", "drafts"} {
		for _, user := range []*demo.Bot{editor, editor, visitor} {
			hits, outcome := cache.Stats().Hits, "fetched"
			_, err := cache.Items(ctx, user.Node(w.Service, name))
			switch {
			case errors.Is(err, wire.NotAllowed):
				outcome = "refused"
			case err != nil:
				return err
			case cache.Stats().Hits > hits:
				outcome = "from the cache"
			}
			fmt.Fprintf(out, "%s reads %s: %s\n", user.Self().Local(), name, outcome)
		}
	}
	return cache.Close(ctx)
}
