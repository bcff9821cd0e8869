package pubsub

import (
	"context"
	"fmt"
	"time"

	"github.com/pubsubx/pubsubx/internal/epoch"
)

// Renew makes a store fit to serve after it was restored from a backup. Clients may
// know revisions that the backup lacks, so every node's revision is moved far past them
// and its history of removals is given up: nobody is then told "unchanged" or given a
// delta by mistake. It writes one node, the one with the zero key, and does not rely on
// the clock. Run it while no [Service] uses the store.
func Renew(ctx context.Context, store Store) error {
	err := store.Update(ctx, []NodeKey{{}}, func(stx StoreTx) error {
		node, state, err := epochNode(stx)
		if err != nil {
			return err
		}
		old, _ := epoch.Decode(state.Revision, state.Data) // of a damaged one, the floor is enough
		state.Revision, state.Data = old.Next(stx.Now()).Encode()
		return node.SetState(state)
	})
	if err != nil {
		return fmt.Errorf("pubsub: renew: %w", err)
	}
	return nil
}

func epochNode(stx StoreTx) (Node, State, error) {
	node, err := stx.Node(NodeKey{})
	if err != nil {
		return nil, State{}, err
	}
	state, ok, err := node.State()
	if !ok {
		state = State{}
	}
	return node, state, err
}

// epochFloor returns the lowest revision that a node can have in this transaction.
func (b *batch) epochFloor() uint64 {
	if b.floorKnown {
		return b.floor
	}
	_, state, err := epochNode(b.store)
	if b.floor, b.floorKnown = state.Revision, b.check(err); b.floor > b.svc.loggedFloor.Load() {
		if e, _ := epoch.Decode(state.Revision, state.Data); b.svc.loggedFloor.Swap(b.floor) < b.floor {
			b.svc.log.Info("pubsub: the store was restored or has failed over; clients' copies from before that are made anew",
				"at", time.UnixMicro(e.Began).UTC())
		}
	}
	return b.floor
}

// enterEpoch has a node that was last written in an earlier epoch end its history at the
// floor. Every instance comes to the same, so this needs no write, and a view does it too.
func (tx *Tx) enterEpoch() {
	if s, floor := &tx.state, tx.batch.epochFloor(); s.Revision < floor {
		s.Revision, s.Horizon, s.Since = floor, floor, floor
	}
}
