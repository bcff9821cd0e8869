package pubsub

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
)

// nodeState is a [State] with its Data decoded.
type nodeState struct {
	State
	horizon     uint64 // every removal after this revision has a tombstone
	tombstones  uint64
	subscribers uint64 // subscriptions that are not pending
	// audience names the present set of subscriptions. It is random, so that a cache
	// is not misled by a rollback, a restore or another instance.
	audience uint64
	labelled uint64 // 1 if an item has had a label since the node was last empty
	flags    string // the names set by [Tx.SetFlag], each followed by a NUL
}

func (s *nodeState) counters() [5]*uint64 {
	return [...]*uint64{&s.horizon, &s.tombstones, &s.subscribers, &s.audience, &s.labelled}
}

// encode writes Data as a run of varints and then, if there are any flags, their
// length and their bytes. Later versions may add to it.
func (s *nodeState) encode() State {
	data := make([]byte, 0, 5*binary.MaxVarintLen64)
	for _, c := range s.counters() {
		data = binary.AppendUvarint(data, *c)
	}
	if s.flags != "" {
		data = append(binary.AppendUvarint(data, uint64(len(s.flags))), s.flags...)
	}
	state := s.State
	state.Data = string(data)
	return state
}

func decodeState(state State) (nodeState, error) {
	s := nodeState{State: state}
	data := []byte(state.Data)
	for _, c := range s.counters() {
		var n int
		if *c, n = binary.Uvarint(data); n <= 0 {
			return nodeState{}, errDamagedState
		}
		data = data[n:]
	}
	if len(data) > 0 {
		size, n := binary.Uvarint(data)
		if n <= 0 || size > uint64(len(data)-n) {
			return nodeState{}, errDamagedState
		}
		s.flags = string(data[n:][:size])
	}
	return s, nil
}

var errDamagedState = errors.New("the node's stored state is damaged")

// Flag says whether [Tx.SetFlag] has set a flag on the node. Asking costs no read of
// the store, so a hook can use a flag to learn that it has no records to look at.
func (tx *Tx) Flag(name string) bool {
	for flag := range strings.SplitSeq(tx.state.flags, "\x00") {
		if flag == name {
			return name != ""
		}
	}
	return false
}

// SetFlag sets or clears a flag, which goes when the node is deleted. Its name is a
// few letters, by convention the extension's. The node must exist, or be the root.
func (tx *Tx) SetFlag(name string, on bool) {
	if name == "" || strings.Contains(name, "\x00") {
		tx.batch.fail(fmt.Errorf("pubsub: a flag cannot be named %q", name))
	}
	switch {
	case !tx.edit() || tx.Flag(name) == on:
	case on:
		tx.state.flags += name + "\x00"
	default:
		tx.state.flags = strings.Replace("\x00"+tx.state.flags, "\x00"+name+"\x00", "\x00", 1)[1:]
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
		tx.state.audience = rand.Uint64()
		tx.ResetHistory()
	}
	if b.err != nil {
		return b.err
	}
	return b.save()
}
