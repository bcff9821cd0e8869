// Pricefeed publishes quotes for two metals, and follows them with a gap.Subscriber.
// The reader stops halfway, and a new one goes on from its saved checkpoints without
// missing a quote. Order book depth bears a token that the reader is not granted.
//
//	go run ./examples/pricefeed
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/pubsubx/pubsubx/examples/internal/demo"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func main() { demo.Main(run) }

func run(ctx context.Context, out io.Writer) error {
	w, err := demo.Start(ctx, gap.Extension())
	if err != nil {
		return err
	}
	defer w.Close()
	copper, err := w.Node("exchange", "copper")
	if err != nil {
		return err
	}
	premium := wire.Field{Var: gap.FieldGrant, Values: []string{"premium exchange@" + w.Server.Domain().String()}}
	if err := copper.Create(ctx, wire.IntField(gap.FieldJournal, 1000), premium); err != nil {
		return err
	}
	// Tin is created by its first publish.
	if _, err := gap.Send(ctx, copper, quote("copper", gap.TypeImage, "bid", "410", "ask", "414"), quote("tin", gap.TypeImage, "bid", "930", "ask", "941")); err != nil {
		return err
	}

	desk, err := w.Login("desk")
	if err != nil {
		return err
	}
	saved, err := watch(ctx, out, desk.Client, w.Service, []byte("{}"), 2)
	if err != nil {
		return err
	}

	fmt.Fprintln(out, "The reader is away while the market moves.")
	depth := quote("copper", gap.TypeUpdate, "depth", "25")
	depth.Token = "premium"
	_, err = gap.Send(ctx, copper, quote("copper", gap.TypeUpdate, "bid", "421"), depth,
		quote("copper", gap.TypeCorrection, "bid", "412"), quote("tin", gap.TypeUpdate, "ask", "938"))
	if err != nil {
		return err
	}
	_, err = watch(ctx, out, desk.Client, w.Service, saved, 3)
	return err
}

// quote makes a publish from pairs of a field's name and its value.
func quote(metal string, t gap.Type, pairs ...string) gap.Publish {
	p := gap.Publish{Topic: metal, Type: t}
	for i := 0; i+1 < len(pairs); i += 2 {
		p.Fields = append(p.Fields, gap.Field{Payload: wire.New("urn:example:prices", pairs[i]).Add(wire.Text(pairs[i+1]))})
	}
	return p
}

// watch prints n quotes from saved checkpoints on, and returns the new ones.
func watch(ctx context.Context, out io.Writer, c *client.Client, service wire.JID, saved []byte, n int) ([]byte, error) {
	s := gap.Subscriber{Client: c, Service: service, Topics: []string{"copper", "tin"}}
	if err := json.Unmarshal(saved, &s.Checkpoints); err != nil {
		return nil, err
	}
	for event, err := range s.Events(ctx) {
		if err != nil {
			return nil, err
		}
		if event.Checkpoint == nil { // news of the link, not of a topic
			continue
		}
		fmt.Fprintf(out, "%-6s %-10s", event.Topic, event.Type)
		for _, field := range event.Checkpoint.Image.Fields() {
			fmt.Fprintf(out, " %s %s", field.Key(), field.Payload.Text())
		}
		fmt.Fprintln(out)
		if n--; n == 0 {
			break
		}
	}
	return json.Marshal(s.Checkpoints)
}
