// Tour shows what each extension is for. It starts an XMPP server that embeds the
// service on SQLite, and runs gosrc.io/xmpp bots against it over TCP. It needs
// nothing installed, and exits with status 1 if anything that it shows is not true.
//
//	go run ./examples/tour
package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/pubsubx/pubsubx/examples/internal/demo"
	"github.com/pubsubx/pubsubx/pubsub"
)

// scene shows one extension at work. All scenes share one service, which has all
// their extensions, so each uses node and bot names of its own.
type scene struct {
	title     string
	extension pubsub.Extension
	// play tells what happens, a line at a time, and fails if that is not what the
	// scene claims. A test checks that it fails without its extension.
	play func(ctx context.Context, w *demo.World, say sayFunc) error
}

// sayFunc prints a line of a scene's account, formatted as by [fmt.Printf].
type sayFunc func(format string, args ...any)

func main() {
	demo.Main(func(ctx context.Context, out io.Writer) error { return tour(ctx, out, scenes()) })
}

func tour(ctx context.Context, out io.Writer, scenes []scene) (err error) {
	var extensions []pubsub.Option
	for _, s := range scenes {
		extensions = append(extensions, s.extension)
	}
	w, err := demo.Start(ctx, extensions...)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, w.Close()) }()

	fmt.Fprintf(out, "An XMPP server is on %s, with %s embedded and stored in SQLite.\n", w.Server.Addr(), w.Service)
	say := func(format string, args ...any) { fmt.Fprintf(out, "   "+format+"\n", args...) }
	for i, s := range scenes {
		fmt.Fprintf(out, "\n%d. %s\n", i+1, s.title)
		if err := s.play(ctx, w, say); err != nil {
			return fmt.Errorf("%s: %w", s.title, err)
		}
	}
	fmt.Fprintln(out, "\nEvery claim above was checked.")
	return nil
}
