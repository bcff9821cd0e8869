package daemon

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store"
)

// ErrSalvaged says that a copy is complete but for the damage that was named.
var ErrSalvaged = errors.New("FROM is damaged; TO is sound, and has all but what is named above")

// findings prints each damage once.
type findings struct {
	out  io.Writer
	seen map[pubsub.Damage]bool
}

func newFindings(out io.Writer) *findings { return &findings{out, map[pubsub.Damage]bool{}} }

func (f *findings) add(d pubsub.Damage) {
	if !f.seen[d] {
		f.seen[d] = true
		fmt.Fprintln(f.out, "damaged:", d)
	}
}

// allExtensions is for a store of which it is not known how it was served.
func allExtensions() []pubsub.Option {
	options, _ := ExtensionFlags(flag.NewFlagSet("", flag.ContinueOnError))() // the defaults are valid
	return append(options, pubsub.WithAddressRules(Addresses))
}

// Check prints what is damaged in a store, which may be in use, and fails if anything is.
func Check(ctx context.Context, url string, out io.Writer) (err error) {
	db, err := openUsed(ctx, url)
	if err != nil {
		return fmt.Errorf("cannot open STORE: %w", err)
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	found := newFindings(out)
	if err := store.Verify(ctx, db, found.add, allExtensions()...); err != nil {
		return err
	}
	if len(found.seen) > 0 {
		return fmt.Errorf("the store is damaged (findings: %d): pubsubd copy salvages the rest into a new one", len(found.seen))
	}
	_, err = fmt.Fprintln(out, "ok: the store is sound")
	return err
}

// copyChecked copies a store as it is if that is sound, and otherwise what can be saved of it.
func copyChecked(ctx context.Context, dst, src pubsub.Store, out io.Writer) error {
	found := newFindings(out)
	if err := store.Verify(ctx, src, found.add, allExtensions()...); err != nil {
		return err
	}
	if len(found.seen) == 0 {
		return store.Copy(ctx, dst, src)
	}
	if err := store.Salvage(ctx, dst, src, found.add, allExtensions()...); err != nil {
		return err
	}
	return ErrSalvaged
}
