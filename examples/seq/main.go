// Seq keeps a bot's copy of a node in a file. The bot follows the node, stops, and on
// its return fetches only what it has missed, removals included.
//
//	go run ./examples/seq
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/pubsubx/pubsubx/examples/internal/demo"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

func main() { demo.Main(run) }

// watch is the bot: it reports each change to a node until ctx ends, and keeps its
// copy in a file between runs.
func watch(ctx context.Context, node *client.Node, file string, report func(seq.Change[client.Item])) error {
	mirror := seq.NewMirror(node)
	mirror.OnChange = report
	if err := load(mirror, file); err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, seq.ErrBadSave) {
		return err
	}
	if err := mirror.Run(ctx); !errors.Is(err, context.Canceled) {
		return err
	}
	return save(mirror, file)
}

func load(mirror *seq.Mirror[client.Item], file string) error {
	f, err := os.Open(file)
	if err != nil {
		return err
	}
	defer f.Close()
	return mirror.Load(f)
}

// save may be cut short by a crash. Load notices, and the next run fetches everything.
func save(mirror *seq.Mirror[client.Item], file string) error {
	f, err := os.OpenFile(file, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(mirror.Save(f), f.Close())
}

func run(ctx context.Context, out io.Writer) (err error) {
	w, err := demo.Start(ctx, seq.Extension())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	dir, err := os.MkdirTemp("", "pubsubx-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	office, err := w.Node("office", "rooms")
	if err != nil {
		return err
	}
	display, err := w.Node("display", "rooms")
	if err != nil {
		return err
	}

	// session runs the bot until it has reported so many changes.
	session := func(changes int) error {
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		return watch(ctx, display, filepath.Join(dir, "rooms.xml"), func(c seq.Change[client.Item]) {
			if c.Removed {
				fmt.Fprintf(out, "  %s is gone\n", c.ID)
			} else {
				fmt.Fprintf(out, "  %s is %s\n", c.ID, c.Value.Payload.Attr("state"))
			}
			if changes--; changes == 0 {
				stop()
			}
		})
	}

	if _, err := office.PublishBatch(ctx, []client.Item{room("attic", "free"), room("garden", "free"), room("library", "free")}); err != nil {
		return err
	}
	fmt.Fprintln(out, "First run:")
	if err := session(3); err != nil {
		return err
	}
	if _, err := office.Publish(ctx, room("garden", "booked")); err != nil {
		return err
	}
	if err := office.Retract(ctx, "attic"); err != nil {
		return err
	}
	fmt.Fprintln(out, "Second run:")
	return session(2)
}

func room(name, state string) client.Item {
	return client.Item{ID: name, Payload: wire.New("urn:example:rooms", "room", "state", state)}
}
