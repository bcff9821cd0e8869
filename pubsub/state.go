package pubsub

import (
	"fmt"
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
