package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store"
)

// Copy copies the store at one URL into the empty one at another, and prints what is damaged.
func Copy(ctx context.Context, from, to string, out io.Writer) (err error) {
	src, err := openUsed(ctx, from)
	if err != nil {
		return fmt.Errorf("cannot open FROM: %w", err)
	}
	defer func() { err = errors.Join(err, src.Close()) }()
	if err := alone(ctx, src, "FROM"); err != nil {
		return err
	}
	if _, isServer := src.(pubsub.Watcher); isServer {
		// An update is what finds out a failover or a restore. A read-only server has none.
		_ = src.Update(ctx, nil, func(pubsub.StoreTx) error { return nil })
	}
	dst, err := store.Open(ctx, to)
	if err != nil {
		return fmt.Errorf("cannot open TO: %w", err)
	}
	defer func() { err = errors.Join(err, dst.Close()) }()
	if dst.Info().Volatile {
		return errors.New("TO would be lost at once: name a sqlite: or postgres:// store")
	}
	if err := alone(ctx, dst, "TO"); err != nil {
		return err
	}
	copied := copyChecked(ctx, dst, src, out)
	if copied != nil && !errors.Is(copied, ErrSalvaged) {
		return copied
	}
	if err := alone(ctx, src, "FROM"); err != nil {
		return fmt.Errorf("the copy is not to be used, since FROM was opened meanwhile: %w", err)
	}
	return copied
}

// Backup writes a store, which may be in use, to a new SQLite file.
func Backup(ctx context.Context, url, path string) (err error) {
	db, err := openUsed(ctx, url)
	if err != nil {
		return fmt.Errorf("cannot open STORE: %w", err)
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	return store.Backup(ctx, db, strings.TrimPrefix(path, "sqlite:"))
}

// alone refuses a store that is in use. Name is its argument's.
func alone(ctx context.Context, db store.Store, name string) error {
	err := store.Alone(ctx, db)
	if errors.Is(err, store.ErrInUse) {
		return fmt.Errorf("%w: stop every pubsubd on %s first; only backup works beside one", err, name)
	}
	return err
}

// Restored makes a store that was restored from a backup safe to serve.
func Restored(ctx context.Context, url string) (err error) {
	db, err := openUsed(ctx, url)
	if err != nil {
		return fmt.Errorf("cannot open STORE: %w", err)
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	if err := alone(ctx, db, "STORE"); err != nil {
		return err
	}
	return pubsub.Renew(ctx, db)
}

// openUsed opens a store that holds something. A mistyped URL would otherwise
// make an empty store, on which every command succeeds.
func openUsed(ctx context.Context, url string) (store.Store, error) {
	if path, ok := strings.CutPrefix(url, "sqlite:"); ok {
		if _, err := os.Stat(path); err != nil {
			return nil, err
		}
	}
	db, err := store.Open(ctx, url)
	if err != nil {
		return nil, err
	}
	keys, err := db.Keys(ctx, pubsub.NodeKey{}, 1)
	if err == nil && len(keys) == 0 {
		err = errors.New("it holds no nodes: check the URL")
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}
