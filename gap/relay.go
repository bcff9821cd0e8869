package gap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Relay republishes the topics of another service in a local one, under the same
// names and with their types, tokens and publishers. It stores each topic's upstream
// position with the publishes, so it repairs its own gaps across restarts and repeats
// nothing. Where upstream history is gone, its own subscribers are told so too.
type Relay struct {
	// Upstream says what to follow, and has the Logger. The relay sets its Checkpoints
	// and NoImages.
	Upstream Subscriber
	// Service is the local service, which must have [Extension], and Address its JID.
	Service *pubsub.Service
	Address wire.JID
	// Owner owns the nodes that the relay creates, and Config configures them. Access
	// rules are not relayed: without any here, anybody may read every token.
	Owner  wire.JID
	Config pubsub.Values
}

const fieldMaxItems = "pubsub#max_items"

// The position is a record in the local node: the source number in decimal, a space,
// and the source.
const (
	spaceRelay  = "gap.relay"
	keyPosition = "p"

	// A transaction ends with the event that brings it to one of these.
	relayEvents, relayFields = 256, 1000
)

// Run relays until ctx ends or an error comes from the local service, or from
// upstream as in [Subscriber.Events]. It may then be run again.
func (r *Relay) Run(ctx context.Context) error {
	if r.Service == nil || r.Address.IsZero() {
		return errors.New("gap: a relay needs a service and its address")
	}
	upstream := r.Upstream
	upstream.Checkpoints, upstream.NoImages = map[string]*Checkpoint{}, true
	for _, topic := range upstream.Topics {
		err := r.Service.View(ctx, pubsub.NodeKey{Service: r.Address, Node: topic}, func(tx *pubsub.Tx) error {
			upstream.Checkpoints[topic] = relayed(tx)
			return nil
		})
		if err != nil {
			return fmt.Errorf("gap: relay: %w", err)
		}
	}
	var pending []Event
	fields := 0
	flush := func() error {
		events := pending
		if pending, fields = nil, 0; len(events) == 0 {
			return nil
		}
		return r.commit(ctx, events)
	}
	return upstream.run(ctx, func(e Event) error {
		if e.Topic != "" {
			pending, fields = append(pending, e), fields+len(e.Fields)
		}
		if len(pending) == relayEvents || fields >= relayFields || e.Kind == Dropped {
			return flush()
		}
		return nil
	}, flush)
}

func relayed(tx *pubsub.Tx) *Checkpoint {
	value, _ := tx.Buffer(spaceRelay).Get(keyPosition)
	number, source, _ := strings.Cut(value, " ")
	seq, _ := strconv.ParseUint(number, 10, 64) // zero if absent
	return &Checkpoint{Source: source, Seq: seq}
}

func (r *Relay) commit(ctx context.Context, events []Event) error {
	err := r.Service.Update(ctx, pubsub.NodeKey{Service: r.Address, Node: events[0].Topic}, func(tx *pubsub.Tx) error {
		for _, e := range events {
			if err := r.republish(tx.Node(e.Topic), e); err != nil {
				return fmt.Errorf("topic %q: %w", e.Topic, err)
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("gap: relay: %w", err)
	}
	return nil
}

func (r *Relay) republish(tx *pubsub.Tx, e Event) error {
	switch at := relayed(tx); {
	case at.Source == e.Source && at.Seq >= e.SourceSeq && (e.Kind == Published || e.Kind == Started):
		return nil // another relay over the same store was first
	case at.Seq < e.Prev:
		return errors.New("the local node has lost its upstream position")
	}
	if err := r.prepare(tx, e); err != nil {
		return err
	}
	if e.Kind == Started || e.Kind == Reset {
		tx.ResetHistory()
	}
	// An image may be larger than a publish can be, and so may a publish from a service
	// with higher limits. Then the rest follows as updates.
	for p, rest := e.Publish, e.Fields; ; p.Type = TypeUpdate {
		n := fitting(tx.Limits(), p.Token, rest)
		p.Fields, rest = rest[:n], rest[n:]
		if _, err := newWriter(tx, byService).write(tx, p); err != nil {
			return err
		}
		if len(rest) == 0 {
			break
		}
	}
	tx.Buffer(spaceRelay).Put(keyPosition, decimal(e.SourceSeq)+" "+e.Source)
	// Only now, or it would evict other items than the publish has removed.
	if e.Keep > 0 && e.Keep < tx.Config().MaxItems {
		return tx.Change(&pubsub.Change{Kind: pubsub.Configure, Actor: r.Owner, Origin: name, Options: pubsub.Values{fieldMaxItems: {strconv.Itoa(e.Keep)}}})
	}
	return nil
}

// prepare makes sure that the node is a topic which holds no fewer items than upstream.
func (r *Relay) prepare(tx *pubsub.Tx, e Event) error {
	c := &pubsub.Change{Kind: pubsub.Configure, Actor: r.Owner, Origin: name, Options: pubsub.Values{}}
	if !tx.Exists() {
		c.Kind, c.Options[FieldJournal] = pubsub.Create, []string{strconv.Itoa(defaultJournal)}
		maps.Copy(c.Options, r.Config)
	}
	need := e.Keep
	if need == 0 { // upstream tells of each eviction
		need = tx.Len() + len(e.Fields)
	}
	if need = min(need, tx.Limits().ItemsPerNode); need > tx.Config().MaxItems || (e.Keep > 0 && !tx.Exists()) {
		c.Options[fieldMaxItems] = []string{strconv.Itoa(need)}
	}
	if len(c.Options) > 0 {
		if err := tx.Change(c); err != nil {
			return err
		}
	}
	return needTopic(tx)
}

// fitting returns how many of the fields go into one publish: at least one, if any.
func fitting(limits pubsub.Limits, token string, fields []Field) int {
	size := 0
	for i, f := range fields {
		size += fieldSize(f.Key(), cmp.Or(f.Token, token), "") + f.Payload.RelayedSize()
		if i == limits.ItemsPerRequest || (i > 0 && size > room(limits)) {
			return i
		}
	}
	return len(fields)
}
