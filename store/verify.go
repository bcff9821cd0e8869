package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

// Verify is [pubsub.Verify], after a look at what lies below the nodes: a SQLite file's pages
// and indexes, and the rows that belong to no node.
func Verify(ctx context.Context, s pubsub.Store, found func(pubsub.Damage), opts ...pubsub.Option) error {
	looks := []func(*sqlstore.Tx, func(string)) error{(*sqlstore.Tx).Verify}
	switch s.(type) {
	case *sqlite.Store, sqlite.Shared:
		looks = append(looks, (*sqlstore.Tx).VerifyPages)
	}
	report := func(what string) { found(pubsub.Damage{What: what}) }
	for _, look := range looks {
		err := s.View(ctx, func(tx pubsub.StoreTx) error {
			if tx, ok := tx.(*sqlstore.Tx); ok {
				return look(tx, report)
			}
			return nil
		})
		if errors.Is(err, pubsub.ErrDamaged) {
			report("the tables cannot all be read: " + err.Error())
		} else if err != nil {
			return fmt.Errorf("store: verify: %w", err)
		}
	}
	return pubsub.Verify(ctx, s, found, opts...)
}
