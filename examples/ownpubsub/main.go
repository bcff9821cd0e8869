// Ownpubsub is a host that has a pubsub service of its own, and takes only the codecs
// and policy of package cap to add compare-and-publish to it. It uses no pubsub.Service
// and no store. Host.go is what it had; compare.go is what it adds.
//
//	go run ./examples/ownpubsub
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

// run has an unmodified cap client save two edits that start from the same draft.
func run(ctx context.Context, out io.Writer) error {
	conn := direct{replies: make(chan wire.Stanza, 1)}
	conn.host = newHost(func(st wire.Stanza) { conn.replies <- st })
	editor := client.New(conn, wire.MustParseJID("editor@example.org/desk"))
	defer editor.Close()
	node := editor.Node(wire.MustParseJID("pubsub.example.org"), "pages")
	if err := node.Create(ctx); err != nil {
		return err
	}

	save := func(text string, basedOn cap.Value) (cap.Item, error) {
		page := client.Item{ID: "home", Payload: wire.New("urn:example:wiki", "page").Add(wire.Text(text))}
		return cap.Publish(ctx, node, page, cap.IfItem(basedOn))
	}
	draft, err := save("draft", cap.Absent)
	if err != nil {
		return err
	}
	for _, edit := range []string{"first edit", "second edit"} {
		_, err := save(edit, draft.Value)
		if _, stale := errors.AsType[*cap.ConflictError](err); stale {
			fmt.Fprintf(out, "The %s of the draft is refused.\n", edit)
		} else if err == nil {
			fmt.Fprintf(out, "The %s of the draft is saved.\n", edit)
		} else {
			return err
		}
	}
	page, err := cap.Get(ctx, node, "home")
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "The page holds the %s.\n", page.Payload.Text())
	return nil
}

// direct is a [client.Conn] straight to the host, in place of a network.
type direct struct {
	host    *host
	replies chan wire.Stanza
}

func (d direct) Send(_ context.Context, st wire.Stanza) error {
	d.host.handle(st)
	return nil
}

func (d direct) Receive(ctx context.Context) (wire.Stanza, error) {
	select {
	case st := <-d.replies:
		return st, nil
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}
