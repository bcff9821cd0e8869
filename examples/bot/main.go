// Bot is a whole reconnecting bot that counts its runs with cap, and works a job off a
// queue. It imports only public packages, so it can be copied into another module.
//
//	go run ./examples/server &
//	go run ./examples/bot
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"strconv"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

func main() {
	server := flag.String("server", "127.0.0.1:5222", "the example server's `address`")
	flag.Parse()
	if err := run(context.Background(), *server, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, server string, out io.Writer) error {
	// The example server has no TLS. For a real one, the address and the password are enough.
	c, err := gosrc.Dial(ctx, "alice@localhost", "secret", gosrc.WithServer(server), gosrc.Insecure())
	if err != nil {
		return err
	}
	defer c.Close()

	service := wire.MustParseJID("pubsub.localhost")
	if err := count(ctx, c.Node(service, "stats"), out); err != nil {
		return err
	}
	return work(ctx, c.Node(service, "jobs"), out)
}

// count adds one to a counter, however many bots do so at once.
func count(ctx context.Context, node *client.Node, out io.Writer) error {
	item, err := cap.Update(ctx, node, "runs", func(current *wire.Element) (*wire.Element, error) {
		n, _ := strconv.Atoi(current.Attr("n")) // zero while there is no item
		return wire.New("urn:example:stats", "count", "n", strconv.Itoa(n+1)), nil
	})
	if err == nil {
		fmt.Fprintln(out, "run", item.Payload.Attr("n"))
	}
	return err
}

// work adds a job to a queue, and works until it has done one.
func work(ctx context.Context, node *client.Node, out io.Writer) error {
	err := queue.Manager{Node: node}.Create(ctx, queue.Policy{MaxAttempts: 5})
	if err != nil && !errors.Is(err, wire.Conflict) { // conflict: it exists already
		return err
	}
	photo := wire.New("urn:example:jobs", "resize", "name", "harbour.jpg")
	if _, err := node.Publish(ctx, client.Item{Payload: photo}); err != nil {
		return err
	}

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	worker := queue.Worker{Node: node, Handle: func(_ context.Context, job *queue.Job) error {
		fmt.Fprintln(out, "resizing", job.Payload.Attr("name"))
		job.OnCommit(stop)
		return nil
	}}
	if err := worker.Run(ctx); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}
