package gap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pubsubx/pubsubx/internal/bot"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// QueryInfo asks a service the source queries. If it has no answers, the error matches
// [errors.ErrUnsupported].
func QueryInfo(ctx context.Context, c *client.Client, service wire.JID) (Info, error) {
	disco, err := c.Node(service, "").Info(ctx)
	if err != nil {
		return Info{}, err
	}
	form := disco.Form(formInfo)
	if form == nil {
		return Info{}, bot.Missing(service, formInfo)
	}
	info, err := DecodeInfo(form)
	return info, bot.BadReply(err)
}

// Send publishes to a node's service, and returns the publishes' source numbers. All
// take effect or none does. One with no Topic goes to the node. A missing topic is
// created, if the sender may create nodes.
//
// If no reply comes, they may or may not have taken effect.
func Send(ctx context.Context, node *client.Node, publishes ...Publish) ([]uint64, error) {
	publishes = slices.Clone(publishes)
	for i := range publishes {
		publishes[i].Topic = cmp.Or(publishes[i].Topic, node.Name())
	}
	receipts, err := exchange(ctx, node, wire.TypeSet, publishes...)
	if err != nil {
		return nil, err
	}
	numbers := make([]uint64, len(receipts))
	for i, r := range receipts {
		numbers[i] = r.SourceSeq
	}
	return numbers, nil
}

// Snapshot returns a topic as it stands, however many requests that takes, and
// subscribes to nothing. A [Subscriber] can go on from it.
func Snapshot(ctx context.Context, node *client.Node) (*Checkpoint, error) {
	var parts assembly
	for {
		reply, err := exchange(ctx, node, wire.TypeGet, Publish{Topic: node.Name(), Type: TypeSnapshot, Part: parts.next})
		if parts.next != "" && errors.Is(err, wire.ResourceConstraint) {
			bot.Pause(ctx, defaultRetry) // a large image has used up the repair rate
			continue
		}
		if err != nil {
			return nil, err
		}
		whole, ok := parts.add(reply[0])
		if !ok {
			return nil, bot.BadReply(errors.New("the parts of the image do not join"))
		}
		if whole != nil {
			c := &Checkpoint{Source: whole.Source, Seq: whole.SourceSeq}
			c.Image.Apply(*whole)
			return c, nil
		}
	}
}

// exchange sends publishes, and returns the one that answers each.
func exchange(ctx context.Context, node *client.Node, iqType string, publishes ...Publish) ([]Publish, error) {
	reply, err := ask(ctx, node.Client(), node.Service(), iqType, Query{Publishes: publishes})
	if err != nil {
		return nil, err
	}
	q, err := DecodeQuery(reply.First())
	if err == nil && len(q.Publishes) != len(publishes) {
		err = fmt.Errorf("%d answers to %d publishes", len(q.Publishes), len(publishes))
	}
	return q.Publishes, bot.BadReply(err)
}

func ask(ctx context.Context, c *client.Client, service wire.JID, iqType string, q Query) (wire.Stanza, error) {
	return c.Do(ctx, wire.Stanza{Type: iqType, To: service, Payload: []wire.Content{q.Element()}})
}
