package sqlstore

import (
	"github.com/pubsubx/pubsubx/internal/epoch"
	"github.com/pubsubx/pubsubx/pubsub"
)

// EpochKeys names the node that holds a store's epoch.
func EpochKeys() []pubsub.NodeKey { return []pubsub.NodeKey{{}} }

// EpochQuery selects the row of the epoch, if there is one.
const EpochQuery = `SELECT ` + NodeColumns + ` FROM pubsubx_nodes WHERE service = '' AND name = ''`

// LoadEpoch returns the function that takes the result of [EpochQuery], for a store that
// runs it ahead of need.
func (t *Tx) LoadEpoch() func(Row) error {
	t.epoch.loaded = true
	return t.epoch.load
}

// Epoch returns the store's epoch. Of a damaged one it gives the floor, which is what
// keeps revisions apart.
func Epoch(tx pubsub.StoreTx) (epoch.Epoch, error) {
	n, err := tx.Node(pubsub.NodeKey{})
	if err != nil {
		return epoch.Epoch{}, err
	}
	state, _, err := n.State()
	e, _ := epoch.Decode(state.Revision, state.Data)
	return e, err
}

// SetEpoch stores the epoch, in an update of [EpochKeys].
func SetEpoch(tx pubsub.StoreTx, e epoch.Epoch) error {
	n, err := tx.Node(pubsub.NodeKey{})
	if err != nil {
		return err
	}
	var state pubsub.State
	state.Revision, state.Data = e.Encode()
	return n.SetState(state)
}
