// Package linear checks that concurrent compare-and-publish is linearizable.
package linear

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sync/errgroup"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// ErrNotLinearizable says that no order of the operations explains their results.
var ErrNotLinearizable = errors.New("the history is not linearizable")

// register is an item as a client learns of it.
type register struct {
	value cap.Value
	text  string
}

// call is a read, or a write that assumes a value.
type call struct {
	write   bool
	assumed cap.Value
	text    string
}

// outcome is what was read or written, or the value that a conflict reported.
type outcome struct {
	register
	conflict bool
}

func step(state, input, output any) (bool, any) {
	r, in, out := state.(register), input.(call), output.(outcome)
	switch {
	case !in.write:
		return out.register == r, r
	case out.conflict:
		return in.assumed != r.value && out.value == r.value, r
	default:
		return in.assumed == r.value && out.value != r.value, out.register
	}
}

// Check has each handle, all on one node that is empty or missing, make random reads
// and conditional writes at once, and then judges the history.
func Check(ctx context.Context, nodes []*client.Node, operations int) error {
	var clock atomic.Int64
	histories := make([][]porcupine.Operation, len(nodes))
	group, ctx := errgroup.WithContext(ctx)
	for id, node := range nodes {
		group.Go(func() error {
			dice := rand.New(rand.NewPCG(1, uint64(id)))
			known := cap.Absent
			for i := range operations {
				in := call{write: dice.IntN(3) > 0, assumed: known, text: fmt.Sprint(id, "/", i)}
				start := clock.Add(1)
				out, err := perform(ctx, node, in, dice.IntN(2) == 0)
				if err != nil {
					return err
				}
				histories[id] = append(histories[id], porcupine.Operation{ClientId: id, Input: in, Call: start, Output: out, Return: clock.Add(1)})
				if dice.IntN(8) > 0 { // now and then the next assumption is stale on purpose
					known = out.value
				}
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	history := slices.Concat(histories...)
	if !porcupine.CheckOperations(porcupine.Model{Init: func() any { return register{} }, Step: step}, history) {
		return ErrNotLinearizable
	}
	for _, conflict := range []bool{false, true} {
		if !slices.ContainsFunc(history, func(op porcupine.Operation) bool {
			return op.Input.(call).write && op.Output.(outcome).conflict == conflict
		}) {
			return errors.New("the history shows nothing: it needs writes that succeed and writes that conflict")
		}
	}
	return nil
}

// perform makes one call. The node has one item, so both conditions mean the same.
func perform(ctx context.Context, node *client.Node, in call, byItem bool) (outcome, error) {
	if !in.write {
		item, err := cap.Latest(ctx, node)
		return outcome{register: register{item.Value, item.Payload.Text()}}, err
	}
	condition := cap.IfLatest(in.assumed)
	if byItem {
		condition = cap.IfItem(in.assumed)
	}
	payload := wire.New("urn:example:register", "text").Add(wire.Text(in.text))
	written, err := cap.Publish(ctx, node, client.Item{ID: "register", Payload: payload}, condition)
	if conflict, ok := errors.AsType[*cap.ConflictError](err); ok {
		return outcome{register{value: conflict.Current}, true}, nil
	}
	return outcome{register: register{written.Value, in.text}}, err
}
