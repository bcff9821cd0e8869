package sqlite_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/pubsubx/pubsubx/store/sqlite"
)

func ExampleOpen() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)

	s, err := sqlite.Open(ctx, filepath.Join(dir, "pubsub.db"))
	if err != nil {
		panic(err)
	}
	defer s.Close()
	fmt.Println("volatile:", s.Info().Volatile)

	// A file that holds something else is refused.
	notes := filepath.Join(dir, "notes.txt")
	if err := os.WriteFile(notes, []byte("buy milk"), 0o600); err != nil {
		panic(err)
	}
	_, err = sqlite.Open(ctx, notes)
	fmt.Println("foreign:", errors.Is(err, sqlite.ErrForeign))
	// Output:
	// volatile: false
	// foreign: true
}
