package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/sqlstore"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

// Backup writes a SQLite or PostgreSQL store, as it is at one moment, to a new SQLite file
// that only its owner can read. Services go on meanwhile. The file appears complete or not
// at all, and one that exists is refused with [fs.ErrExist].
//
// The file is a store, and knows that it is a backup: before its first update, or that of
// a [Copy] of it, it does what [pubsub.Renew] does.
func Backup(ctx context.Context, src pubsub.Store, path string) error {
	if err := backup(ctx, src, path); err != nil {
		return fmt.Errorf("store: back up to %q: %w", path, err)
	}
	return nil
}

func backup(ctx context.Context, src pubsub.Store, path string) error {
	if err := absent(path); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(filepath.Dir(path), ".pubsubx-backup-")
	if err != nil {
		return fmt.Errorf("%w: its folder must exist, be writable and have room", errors.Unwrap(err))
	}
	defer os.RemoveAll(dir)
	partial := filepath.Join(dir, "partial.db")
	if err := os.WriteFile(partial, nil, 0o600); err != nil {
		return err
	}
	if err := writeBackup(ctx, src, partial); err != nil {
		return err
	}
	// Closing folds the log into the file, and does not say if the disk is too full for that.
	if absent(partial+"-wal") != nil {
		return ErrFull
	}
	if err := errors.Join(seal(partial), absent(path)); err != nil {
		return err
	}
	if err := os.Rename(partial, path); err != nil {
		return err
	}
	if folder, err := os.Open(filepath.Dir(path)); err == nil {
		_ = errors.Join(folder.Sync(), folder.Close()) // not every system can sync a folder
	}
	return nil
}

// absent also looks for a log, which SQLite would take for the new file's.
func absent(path string) error {
	for _, name := range []string{path, path + "-wal"} {
		if _, err := os.Lstat(name); err == nil {
			return fmt.Errorf("%q: %w: remove it, or name another", name, fs.ErrExist)
		}
	}
	return nil
}

// seal takes a closed database out of WAL mode, by the two bytes of its header that say so.
// It can then be read without making files, and told from the owner of a log that it is put beside.
func seal(path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteAt([]byte{1, 1}, 18)
	return errors.Join(err, f.Sync(), f.Close())
}

func writeBackup(ctx context.Context, src pubsub.Store, path string) (err error) {
	file, isFile := src.(interface {
		CopyTo(ctx context.Context, path string) error
	})
	if isFile {
		if err := file.CopyTo(ctx, path); err != nil {
			return err
		}
	}
	dst, err := sqlite.Open(ctx, path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dst.Close()) }()
	if !isFile {
		err := src.View(ctx, func(tx pubsub.StoreTx) error {
			if tx, ok := tx.(*sqlstore.Tx); ok {
				return Copy(ctx, dst, snapshot{tx: tx})
			}
			return fmt.Errorf("%w: only a SQLite or PostgreSQL store can be backed up", errors.ErrUnsupported)
		})
		if err != nil {
			return err
		}
	}
	return dst.Update(ctx, sqlstore.EpochKeys(), func(tx pubsub.StoreTx) error {
		e, err := sqlstore.Epoch(tx)
		e.Ended = true
		return errors.Join(err, sqlstore.SetEpoch(tx, e))
	})
}

// snapshot is one view, as a source for [Copy].
type snapshot struct {
	pubsub.Store // nil: Copy only reads its source
	tx           *sqlstore.Tx
}

func (s snapshot) View(_ context.Context, fn func(pubsub.StoreTx) error) error { return fn(s.tx) }

func (s snapshot) Keys(_ context.Context, after pubsub.NodeKey, limit int) ([]pubsub.NodeKey, error) {
	return s.tx.Keys(after, limit)
}
