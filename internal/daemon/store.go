package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/pubsubx/pubsubx/store"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

// openServed opens a store to serve. Nothing keeps a second pubsubd off a SQLite file, so
// each watches for the other's writes.
func openServed(ctx context.Context, url string) (store.Store, error) {
	db, err := store.Open(ctx, url)
	if file, ok := db.(*sqlite.Store); ok {
		return sqlite.Shared{Store: file}, nil
	}
	return db, err
}

// whileStored returns a context that also ends when the store's files are removed, and a
// function that ends it and returns that error, if there was one.
func whileStored(ctx context.Context, db store.Store) (_ context.Context, end func() error) {
	file, ok := db.(sqlite.Shared)
	if !ok {
		return ctx, func() error { return nil }
	}
	ctx, stop := context.WithCancel(ctx)
	removed := make(chan error, 1)
	go func() {
		defer close(removed)
		defer stop()
		for tick := time.Tick(time.Second / 2); ctx.Err() == nil; {
			if _, _, err := file.Usage(ctx); errors.Is(err, store.ErrRemoved) {
				removed <- err
				return
			}
			select {
			case <-tick:
			case <-ctx.Done():
			}
		}
	}()
	return ctx, func() error {
		stop()
		return <-removed
	}
}
