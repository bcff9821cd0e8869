package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/internal/daemon"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const usage = `pubsubd is a publish-subscribe service for an XMPP server's component port.

Usage:
  PUBSUBD_SECRET=... pubsubd -domain pubsub.example.org -profile stock [flags]
  pubsubd backup STORE FILE  write a store, which may be in use, to a new SQLite file
  pubsubd copy FROM TO       copy a store that is not in use into an empty one
  pubsubd restored STORE     run before serving a backup that another tool has made

The secret comes from PUBSUBD_SECRET or from -secret-file, never from a flag.
Each flag can be set in the environment: -max-depth as PUBSUBD_MAX_DEPTH, and so on.

Flags:
`

// flags holds what the command line and the environment say.
type flags struct {
	set        *flag.FlagSet
	config     daemon.Config
	extensions func() ([]pubsub.Option, error)

	domain, creators, admins, secretFile, logFormat string

	logLevel slog.Level
	version  bool
}

func newFlags() *flags {
	f := &flags{set: flag.NewFlagSet("pubsubd", flag.ContinueOnError)}
	fs, c := f.set, &f.config
	fs.SetOutput(io.Discard)

	fs.StringVar(&c.Server, "server", "127.0.0.1:5347", "the server's component listener, as `host:port`")
	fs.StringVar(&f.domain, "domain", "", "the service's `domain`, as the server's configuration names it (required)")
	fs.StringVar(&f.secretFile, "secret-file", "", "the `file` that holds the component's secret")
	fs.StringVar(&c.Store, "store", "sqlite:pubsub.db", "the store's `URL`: memory:, sqlite:PATH or postgres://...")
	fs.TextVar(&c.Profile, "profile", c.Profile, "the `name` of a set of defaults: stock, for the clients of Prosody's and ejabberd's own services, or none")
	fs.StringVar(&f.creators, "creators", "", "the `list` of accounts and domains that may create nodes, or * (default: the parent of -domain)")
	fs.StringVar(&f.admins, "admins", "", "the `list` of accounts that have an owner's rights on every node")
	fs.StringVar(&c.Metrics, "metrics", "", "serve /metrics and /healthz on this `host:port` (default: off)")
	fs.DurationVar(&c.ServerTimeout, "server-timeout", 30*time.Second, "how long an unresponsive server has before pubsubd reconnects")
	fs.DurationVar(&c.DrainTimeout, "drain-timeout", 20*time.Second, "how long accepted requests have to finish after SIGTERM")
	fs.TextVar(&f.logLevel, "log-level", slog.LevelInfo, "the least `level` to log: debug, info, warn or error")
	fs.StringVar(&f.logFormat, "log-format", "text", "the log's `format`: text or json")
	fs.BoolVar(&f.version, "version", false, "print the version and exit")

	c.Limits = pubsub.DefaultLimits()
	for _, l := range f.limits() {
		fs.IntVar(l.value, l.flag, *l.value, l.usage)
	}
	f.extensions = daemon.ExtensionFlags(fs)
	return f
}

// limit is the flag for one field of pubsub.Limits.
type limit struct {
	flag, usage string
	value       *int
}

func (f *flags) limits() []limit {
	l := &f.config.Limits
	return []limit{
		{"max-stanza-size", "the most `bytes` in an incoming stanza", &l.StanzaSize},
		{"max-depth", "the most `levels` of nesting in a stanza", &l.Depth},
		{"max-payload-size", "the most `bytes` in an item's payload", &l.PayloadSize},
		{"max-result-size", "the most `bytes` in an outgoing stanza; keep it below the server's limit for components", &l.ResultSize},
		{"max-name-length", "the most `bytes` in a node name or an item id", &l.NameLength},
		{"max-items-per-request", "the most `items` or members that one request may name", &l.ItemsPerRequest},
		{"max-items-per-node", "the most `items` that a node may be configured to keep", &l.ItemsPerNode},
		{"max-nodes-per-entity", "the most `nodes` that one account may create", &l.NodesPerEntity},
		{"max-subscriptions-per-entity", "the most `subscriptions` that one account may hold", &l.SubscriptionsPerEntity},
		{"tombstones", "how many `removals` a node remembers for clients that catch up", &l.Tombstones},
	}
}

// printHelp uses fresh flags, so that nothing from the environment can show.
func printHelp(w io.Writer) {
	fmt.Fprint(w, usage)
	fs := newFlags().set
	fs.SetOutput(w)
	fs.PrintDefaults()
}

// parse reads the command line, and the environment for the flags that it omits.
func (f *flags) parse(args []string, getenv func(string) string) error {
	if err := f.set.Parse(args); err != nil {
		return err
	}
	given := map[string]bool{"version": true} // images often put their own version in PUBSUBD_VERSION
	f.set.Visit(func(fl *flag.Flag) { given[fl.Name] = true })
	var errs []error
	f.set.VisitAll(func(fl *flag.Flag) {
		name := "PUBSUBD_" + strings.ToUpper(strings.ReplaceAll(fl.Name, "-", "_"))
		if value := getenv(name); value != "" && !given[fl.Name] {
			if err := fl.Value.Set(value); err != nil {
				errs = append(errs, fmt.Errorf("invalid value %q for %s: %w", value, name, err))
			}
		}
	})
	return errors.Join(errs...)
}

// complete checks the flags, and reports every mistake at once.
func (f *flags) complete(getenv func(string) string, log io.Writer) (daemon.Config, error) {
	c := f.config
	var errs [7]error
	c.Domain, errs[0] = parseDomain(f.domain)
	c.FormerDomain, _ = wire.ParseJID(f.domain) // zero if RFC 7622 refuses it
	c.Secret, errs[1] = readSecret(getenv("PUBSUBD_SECRET"), f.secretFile)
	if c.AnyoneCreates = strings.TrimSpace(f.creators) == "*"; !c.AnyoneCreates {
		c.Creators, errs[2] = parseAddresses("-creators", f.creators)
	}
	c.Admins, errs[3] = parseAddresses("-admins", f.admins)
	c.Extensions, errs[4] = f.extensions()
	c.Logger, errs[5] = f.logger(log)
	errs[6] = f.checkRanges()
	return c, errors.Join(errs[:]...)
}

func (f *flags) checkRanges() error {
	var errs []error
	if _, port, err := net.SplitHostPort(f.config.Server); err != nil || port == "" {
		errs = append(errs, errors.New("-server must be host:port, such as 127.0.0.1:5347"))
	}
	if _, _, err := net.SplitHostPort(f.config.Metrics); err != nil && f.config.Metrics != "" {
		errs = append(errs, errors.New("-metrics must be host:port, such as 127.0.0.1:9347"))
	}
	if f.config.ServerTimeout <= 0 || f.config.DrainTimeout <= 0 {
		errs = append(errs, errors.New("-server-timeout and -drain-timeout must be positive"))
	}
	for _, l := range f.limits() {
		if *l.value <= 0 {
			errs = append(errs, fmt.Errorf("-%s must be positive", l.flag))
		}
	}
	return errors.Join(errs...)
}

func (f *flags) logger(w io.Writer) (*slog.Logger, error) {
	options := &slog.HandlerOptions{Level: f.logLevel}
	switch f.logFormat {
	case "text":
		return slog.New(slog.NewTextHandler(w, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, options)), nil
	}
	return nil, fmt.Errorf("-log-format must be text or json, not %q", f.logFormat)
}

func parseDomain(s string) (wire.JID, error) {
	if s == "" {
		return wire.JID{}, errors.New("-domain is required: give the component's name, such as pubsub.example.org")
	}
	j, err := daemon.Addresses.ParseJID(s)
	if err != nil || j != j.Domain() {
		return wire.JID{}, fmt.Errorf("-domain must be a domain, such as pubsub.example.org, not %q", s)
	}
	return j, nil
}

func parseAddresses(name, list string) ([]wire.JID, error) {
	var jids []wire.JID
	for _, s := range daemon.SplitList(list) {
		j, err := daemon.Addresses.ParseJID(s)
		if err != nil || !j.IsBare() || j.Local() == "*" || strings.Contains(j.Domain().String(), "*") {
			return nil, fmt.Errorf("%s takes accounts (name@example.org) and domains, separated by commas; %q is neither", name, s)
		}
		jids = append(jids, j)
	}
	return jids, nil
}

func readSecret(secret, file string) (string, error) {
	switch {
	case secret == "" && file == "":
		return "", errors.New("no secret: set PUBSUBD_SECRET or -secret-file to the component's secret in the server's configuration")
	case file == "":
		return secret, nil
	case secret != "":
		return "", errors.New("both PUBSUBD_SECRET and -secret-file are set: keep one")
	}
	text, err := os.ReadFile(file)
	if err != nil {
		// Without the name, in case the secret itself was given in its place.
		return "", fmt.Errorf("-secret-file cannot be read: %w", errors.Unwrap(err))
	}
	if secret = strings.TrimRight(string(text), "\r\n"); secret == "" {
		return "", errors.New("-secret-file is empty: write the component's secret into it")
	}
	return secret, nil
}
