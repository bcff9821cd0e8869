package queue

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/pubsubx/pubsubx/internal/bot"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// ErrNotQueue says that a node is not a queue.
var ErrNotQueue = errors.New("queue: the node is not a queue")

// Manager is what an owner does to a queue.
type Manager struct {
	// Node is the queue.
	Node *client.Node
}

// Create creates the node as a queue, with further configuration if given. Unless
// that sets pubsub#max_items, the queue is as large as the service allows. It fails
// with [errors.ErrUnsupported] on a service that would ignore the policy.
func (m Manager) Create(ctx context.Context, p Policy, config ...wire.Field) error {
	if err := bot.Require(ctx, m.Node, FeatureAttempts); err != nil {
		return err
	}
	form := wire.Form{Fields: append(p.Fields(), wire.TextField("pubsub#max_items", "max"))}
	for _, f := range config {
		form.Set(f)
	}
	return m.Node.Create(ctx, form.Fields...)
}

// Stats counts the queue's jobs and workers.
func (m Manager) Stats(ctx context.Context) (Stats, error) {
	result, err := m.get(ctx, "stats", nil)
	if err != nil {
		return Stats{}, err
	}
	s, err := decodeStats(result.Child(wire.NSPubSubX, "stats"))
	return s, bot.BadReply(err)
}

// Parked yields the parked jobs, oldest first, and stops after an error. They may be
// revived or cancelled during the loop.
func (m Manager) Parked(ctx context.Context) iter.Seq2[ParkedJob, error] {
	return func(yield func(ParkedJob, error) bool) {
		for after := ""; ; {
			jobs, next, err := m.parkedAfter(ctx, after)
			if err != nil {
				yield(ParkedJob{}, err)
				return
			}
			for _, j := range jobs {
				if !yield(j, nil) {
					return
				}
			}
			if next == "" || next == after {
				return
			}
			after = next
		}
	}
}

func (m Manager) parkedAfter(ctx context.Context, after string) ([]ParkedJob, string, error) {
	result, err := m.get(ctx, "parked", (&wire.PageRequest{After: after}).Element())
	if err != nil {
		return nil, "", err
	}
	jobs, next, err := decodeParked(result)
	return jobs, next, bot.BadReply(err)
}

// Revive makes parked or delayed jobs wait again, with all their attempts ahead of
// them. If a worker holds one it fails with [wire.Conflict], and changes none.
func (m Manager) Revive(ctx context.Context, ids ...string) error {
	_, err := send(ctx, m.Node, Request{Verb: Revive, IDs: ids})
	return err
}

// Cancel deletes jobs. If a worker holds one it fails with [wire.Conflict], and
// deletes none.
func (m Manager) Cancel(ctx context.Context, ids ...string) error {
	_, err := send(ctx, m.Node, Request{Verb: Cancel, IDs: ids})
	return err
}

func (m Manager) get(ctx context.Context, verb string, page *wire.Element) (*wire.Element, error) {
	return outcome(m.Node.Do(ctx, wire.TypeGet, wire.New(wire.NSPubSubX, verb, "node", m.Node.Name()), page))
}

// send makes a request about a node's jobs, and returns the result's <pubsub/>, if any.
func send(ctx context.Context, n *client.Node, r Request) (*wire.Element, error) {
	r.Node = n.Name()
	return outcome(n.Client().Do(ctx, wire.Stanza{Type: wire.TypeSet, To: n.Service(), Payload: []wire.Content{r.Element()}}))
}

func outcome(reply wire.Stanza, err error) (*wire.Element, error) {
	if reply.Err().Child(wire.NSPubSubX, "not-a-queue") != nil {
		err = fmt.Errorf("%w: %w", ErrNotQueue, err)
	}
	return reply.Child(wire.NSPubSub, "pubsub"), err
}
