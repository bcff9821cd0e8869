// Server is a small XMPP server, on loopback only, that embeds the pubsub service at
// pubsub.DOMAIN and gives each account personal eventing. Any client that will log in
// without TLS can use it.
//
//	go run ./examples/server -profile stock -users alice,bob -password secret
//
// The embedding is in ../internal/server/embed.go, and docs/embedding.md explains it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/examples/internal/server"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store"
)

// extensions are those that the service runs with.
func extensions() []pubsub.Option {
	return []pubsub.Option{
		cap.Extension(),
		queue.Extension(),
		seq.Extension(),
		caching.Extension(),
		gap.Extension(),
	}
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// run serves until ctx ends.
func run(ctx context.Context, args []string, out, log io.Writer) (err error) {
	config := server.Config{Options: extensions(), Logger: slog.New(slog.NewTextHandler(log, nil))}
	flags := flag.NewFlagSet("server", flag.ContinueOnError)
	flags.SetOutput(log)
	flags.StringVar(&config.Addr, "listen", "127.0.0.1:5222", "the loopback `address` and port for clients")
	flags.TextVar(&config.Domain, "domain", wire.MustParseJID("localhost"), "the accounts' `domain`")
	flags.StringVar(&config.Password, "password", "secret", "every account's password")
	var profile pubsub.Profile
	flags.TextVar(&profile, "profile", profile, "the `name` of a set of defaults: stock, for the clients that people use, or none")
	users := flags.String("users", "", "the accounts' `names`, with commas between (default: any name)")
	url := flags.String("store", "memory:", "memory:, sqlite:PATH or a postgres:// `URL`")
	if err := flags.Parse(args); err != nil {
		return err
	}
	if flags.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q: see -help", flags.Arg(0))
	}
	config.Options = append(config.Options, pubsub.WithProfile(profile))
	config.Users = strings.FieldsFunc(*users, func(r rune) bool { return r == ',' || r == ' ' })

	nodes, err := store.Open(ctx, *url)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, nodes.Close()) }()
	config.Store = nodes
	s, err := server.Start(config)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "Listening on %s\nLog in as NAME@%s, without TLS. The pubsub service is %s.\n", s.Addr(), s.Domain(), s.ServiceAddress())

	<-ctx.Done()
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return s.Close(drain)
}
