package store_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/pubsubx/pubsubx/store"
)

func ExampleOpen() {
	ctx := context.Background()
	s, err := store.Open(ctx, "memory:")
	if err != nil {
		panic(err)
	}
	defer s.Close()
	fmt.Println("volatile:", s.Info().Volatile)

	_, err = store.Open(ctx, "pubsub.db")
	fmt.Println(err)
	// Output:
	// volatile: true
	// store: the URL has no scheme: use memory:, sqlite:PATH or postgres://USER@HOST/DATABASE
}

func ExampleCopy() {
	move := func(ctx context.Context, from, to string) error {
		src, err := store.Open(ctx, from)
		if err != nil {
			return err
		}
		defer src.Close()
		dst, err := store.Open(ctx, to)
		if err != nil {
			return err
		}
		defer dst.Close()
		return store.Copy(ctx, dst, src)
	}

	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	fmt.Println(move(context.Background(), "sqlite:"+filepath.Join(dir, "old.db"), "sqlite:"+filepath.Join(dir, "new.db")))
	// Output: <nil>
}
