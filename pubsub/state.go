package pubsub

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
)

// nodeState is a [State] with its Data decoded.
type nodeState struct {
	State
	record.Books
}

func (s *nodeState) encode() State {
	state := s.State
	state.Data = s.Encode()
	return state
}

// Flag says whether [Tx.SetFlag] has set a flag on the node. Asking costs no read of
// the store, so a hook can use a flag to learn that it has no records to look at.
func (tx *Tx) Flag(name string) bool { return tx.state.Flag(name) }

// SetFlag sets or clears a flag, which goes when the node is deleted. Its name is a
// few letters, by convention the extension's. The node must exist, or be the root.
func (tx *Tx) SetFlag(name string, on bool) {
	if name == "" || strings.Contains(name, "\x00") {
		tx.batch.fail(fmt.Errorf("pubsub: a flag cannot be named %q", name))
	}
	if tx.edit() {
		tx.state.SetFlag(name, on)
	}
}

// Renew makes a store fit to serve after it was restored from a backup. Clients may
// know revisions that the backup lacks, so every node's revision is moved past the
// clock and its history of removals is dropped: nobody is then told "unchanged" or
// given a delta by mistake. Run it while no [Service] uses the store.
func Renew(ctx context.Context, store Store) error {
	for after := (NodeKey{}); ; {
		keys, err := store.Keys(ctx, after, maxBatch)
		if err == nil && len(keys) == 0 {
			return nil
		}
		if err == nil {
			after = keys[len(keys)-1]
			err = store.Update(ctx, keys, func(stx StoreTx) error { return renew(stx, keys) })
		}
		if err != nil {
			return fmt.Errorf("pubsub: renew: %w", err)
		}
	}
}

func renew(stx StoreTx, keys []NodeKey) error {
	b := new(Service).newBatch(stx, func(NodeKey) bool { return true }, true)
	b.job = new(job)
	for _, key := range keys {
		tx := b.open(key)
		tx.state.Revision = max(tx.state.Revision, uint64(b.now.UnixMicro()))
		tx.state.Audience = rand.Uint64()
		tx.resetHistory()
	}
	if b.err != nil {
		return b.err
	}
	return b.save()
}
