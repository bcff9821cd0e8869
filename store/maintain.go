package store

import (
	"context"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/contract"
)

// Errors of the SQL stores that call for an operator.
var (
	// ErrFull says that the disk has no room for the update. Removals may still work.
	ErrFull = contract.ErrFull
	// ErrRemoved says that an open store's files were removed or replaced. It fails for good.
	ErrRemoved = contract.ErrRemoved
	// ErrInUse is the error of [Alone].
	ErrInUse = contract.ErrInUse
)

// Monitor is a store that can tell how it is. Both SQL stores are.
type Monitor interface {
	// Usage returns the bytes that the store takes, and those free on its disk, or -1 if
	// that is not known. It is cheap.
	Usage(ctx context.Context) (size, free int64, err error)
	// Probe commits a write that changes nothing. Its error says why a publish would fail.
	Probe(ctx context.Context) error
}

// Alone returns [ErrInUse] if s is open elsewhere at this moment, as it is in a running
// service. It returns nil for a store that cannot tell. No transaction may be running on s.
func Alone(ctx context.Context, s pubsub.Store) error {
	if s, ok := s.(interface{ Alone(context.Context) error }); ok {
		return s.Alone(ctx)
	}
	return nil
}
