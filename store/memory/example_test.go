package memory_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// An update that fails leaves nothing behind.
func ExampleNew() {
	ctx, s := context.Background(), memory.New()
	key := pubsub.NodeKey{Service: wire.MustParseJID("pubsub.example.org"), Node: "news"}

	for _, outcome := range []error{errors.New("refused"), nil} {
		err := s.Update(ctx, []pubsub.NodeKey{key}, func(tx pubsub.StoreTx) error {
			node, err := tx.Node(key)
			if err != nil {
				return err
			}
			return errors.Join(node.SetState(pubsub.State{Revision: 1}), outcome)
		})
		keys, _ := s.Keys(ctx, pubsub.NodeKey{}, 10)
		fmt.Println("error:", err, "nodes:", len(keys))
	}
	// Output:
	// error: refused nodes: 0
	// error: <nil> nodes: 1
}
