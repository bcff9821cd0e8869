package cap_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strconv"
	"sync"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/internal/test/inproc"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func countVisit(ctx context.Context, node *client.Node) error {
	_, err := cap.Update(ctx, node, "visits", func(current *wire.Element) (*wire.Element, error) {
		n, _ := strconv.Atoi(current.Attr("n")) // zero while there is no item
		return wire.New("urn:example:stats", "count", "n", strconv.Itoa(n+1)), nil
	})
	return err
}

func ExampleUpdate() {
	ctx := context.Background()
	service := inproc.Start(cap.Extension()) // stands in for a server; examples/bot logs in to one
	defer service.Close()
	node := service.Node("bot@example.org/a", "stats")

	var visitors sync.WaitGroup
	for range 10 {
		visitors.Go(func() {
			if err := countVisit(ctx, node); err != nil {
				log.Fatal(err)
			}
		})
	}
	visitors.Wait()

	item, err := cap.Get(ctx, node, "visits")
	fmt.Println(item.Payload.Attr("n"), err)
	// Output: 10 <nil>
}

func ExamplePublish() {
	ctx := context.Background()
	service := inproc.Start(cap.Extension()) // stands in for a server; examples/bot logs in to one
	defer service.Close()

	for _, name := range []string{"east", "west"} {
		node := service.Node(name+"@example.org/a", "cluster")
		_ = node.Create(ctx, wire.TextField("pubsub#publish_model", "open")) // the first one does

		claim := client.Item{ID: "leader", Payload: wire.New("urn:example:cluster", "leader", "name", name)}
		_, err := cap.Publish(ctx, node, claim, cap.IfItem(cap.Absent))
		if _, lost := errors.AsType[*cap.ConflictError](err); lost {
			fmt.Println(name, "follows")
		} else if err == nil {
			fmt.Println(name, "leads")
		}
	}
	// Output:
	// east leads
	// west follows
}

// versions is a host's own node: the number of the write that made each item.
type versions map[string]uint64

func (v versions) Item(id string) (cap.Value, error) {
	if n, ok := v[id]; ok {
		return cap.ValueOf(n), nil
	}
	return cap.Absent, nil
}

func (v versions) Latest() (cap.Value, error) {
	latest := ""
	for id, n := range v {
		if n > v[latest] {
			latest = id
		}
	}
	return v.Item(latest)
}

// A host with its own pubsub checks a request's condition against its own data.
func ExampleCheck() {
	node := versions{"a": 1, "b": 2}
	options := &wire.Form{Type: wire.FormSubmit, Fields: []wire.Field{wire.TextField(cap.FieldLatest, "1")}}

	condition, err := cap.DecodeCondition(options)
	if err == nil {
		err = cap.Check(node, condition, "c")
	}
	if refusal, ok := errors.AsType[*wire.Error](err); ok {
		fmt.Println(refusal.Condition, "-", refusal.Text)
	}
	// Output: conflict - the node's latest item has changed
}
