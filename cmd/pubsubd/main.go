// Pubsubd is a publish-subscribe service that runs as a component (XEP-0114) of
// an XMPP server such as Prosody or ejabberd.
//
//	PUBSUBD_SECRET=… pubsubd -server 127.0.0.1:5347 -domain pubsub.example.org -profile stock -store sqlite:pubsub.db
//
// Run pubsubd -help for the flags and the maintenance commands.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/pubsubx/pubsubx/internal/daemon"
	"github.com/pubsubx/pubsubx/internal/daemon/setting"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, os.Args[1:], newEnvironment(os.Environ()), os.Stdout, os.Stderr))
}

// run returns the exit code: 2 for a mistake in the invocation, 1 for a failure, and 3 for a
// copy that has left damage out.
func run(ctx context.Context, args []string, env environment, stdout, stderr io.Writer) int {
	command, err := parse(args, env, stdout, stderr)
	switch {
	case errors.Is(err, flag.ErrHelp):
		printHelp(stdout)
		return 0
	case err != nil:
		fmt.Fprintf(stderr, "pubsubd: %v\nRun pubsubd -help for the flags.\n", err)
		return 2
	}
	if err := command(ctx); err != nil {
		fmt.Fprintf(stderr, "pubsubd: %v\n", err)
		switch {
		case errors.Is(err, daemon.ErrLimits):
			return 2
		case errors.Is(err, daemon.ErrSalvaged):
			return 3
		}
		return 1
	}
	return 0
}

// parse turns an invocation into the work that it asks for.
func parse(args []string, env environment, stdout, stderr io.Writer) (func(context.Context) error, error) {
	f := newFlags()
	if err := f.parse(args, env); err != nil {
		return nil, err
	}
	// The arguments are never repeated in a message: one may be a URL with a password.
	switch rest := f.set.Args(); {
	case f.version:
		return func(context.Context) error {
			_, err := fmt.Fprintln(stdout, "pubsubd", daemon.Version())
			return err
		}, nil
	case len(rest) == 0:
		config, err := f.complete(env, stderr)
		return func(ctx context.Context) error { return daemon.Run(ctx, config) }, err
	case setting.Clean(rest[0]) == "help" || len(rest) == 2 && (rest[1] == "-help" || rest[1] == "--help" || rest[1] == "-h"):
		return nil, flag.ErrHelp
	default:
		return parseCommand(rest, stdout)
	}
}
