package record

import "strings"

// Chores is the work that a node has left for later turns.
type Chores uint64

// The chores. Their values are stored.
const (
	// ChoreReview is to check the access of each subscription from [KeyProgress] on.
	ChoreReview Chores = 1 << iota
	// ChoreAdmit goes with it when access has stopped following a roster.
	ChoreAdmit
	// ChoreAnnounce goes with it when those who stay are then to be told the configuration.
	ChoreAnnounce
	// ChoreSweep is to delete the items up to [Books.Cleared], which a purge has removed.
	ChoreSweep
	// ChoreDrop is to delete all of a node that has been deleted.
	ChoreDrop
	// ChoreAuthors is to fill [Authors] from the items after [KeyIndexed], or to empty it and [Sources].
	ChoreAuthors
	// ChoreEvict is to go on evicting.
	ChoreEvict
)

// Counting is added to [Books.Counted] while the sums are being made.
const Counting = 1

// CountingAt is how far the sums in [Usage] have been made. It is the root's [KeyProgress].
type CountingAt struct {
	// Node is the revision of a node's entry in the directory, or zero for the root itself.
	Node uint64
	// Item is the revision of the last item counted, and Key the first in Space that is not.
	Item       uint64
	Space, Key string
}

// Encode returns its value.
func (c CountingAt) Encode() string {
	return RevisionKey(c.Node) + RevisionKey(c.Item) + join(c.Space, c.Key)
}

// DecodeCounting reads what [CountingAt.Encode] wrote.
func DecodeCounting(value string) (c CountingAt, _ error) {
	if len(value) < 16 {
		return c, ErrDamaged
	}
	c.Node, _ = DecodeRevisionKey(value[:8])
	c.Item, _ = DecodeRevisionKey(value[8:16])
	c.Space, c.Key, _ = strings.Cut(value[16:], "\x00")
	return c, nil
}
