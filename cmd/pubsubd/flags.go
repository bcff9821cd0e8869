package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/internal/daemon"
	"github.com/pubsubx/pubsubx/internal/daemon/setting"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

const usage = `pubsubd is a publish-subscribe service for an XMPP server's component port.

Usage:
  PUBSUBD_SECRET=... pubsubd -domain pubsub.example.org -profile stock [flags]
  pubsubd backup STORE FILE  write a store, which may be in use, to a new SQLite file
  pubsubd check STORE        name what is damaged in a store, which may be in use
  pubsubd copy FROM TO       copy a store that is not in use into an empty one, without what is damaged
  pubsubd restored STORE     run before serving a backup that another tool has made

The secret comes from PUBSUBD_SECRET or from -secret-file, never from a flag.
Each flag can be set in the environment: -max-depth as PUBSUBD_MAX_DEPTH, and so on.
Sizes take units (64k, 1MB; in powers of 1,024), and so do times (500ms, 2m; a bare number is seconds).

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

	given    map[string]bool // by each setting's variable
	warnings []string        // for the log, once there is one
}

func newFlags() *flags {
	f := &flags{set: flag.NewFlagSet("pubsubd", flag.ContinueOnError), logFormat: "text"}
	fs, c := f.set, &f.config
	fs.SetOutput(io.Discard)
	c.Server, c.ServerTimeout, c.DrainTimeout = "127.0.0.1:5347", 30*time.Second, 20*time.Second

	fs.Var(setting.Text(&c.Server), "server", "the server's component listener, as `host:port`")
	fs.Var(setting.Text(&f.domain), "domain", "the service's `domain`, as the server's configuration names it (required)")
	fs.StringVar(&f.secretFile, "secret-file", "", "the `file` that holds the component's secret")
	fs.StringVar(&c.Store, "store", "sqlite:pubsub.db", "the store's `URL`: memory:, sqlite:PATH or postgres://...")
	fs.Var(setting.Value[pubsub.Profile]{To: &c.Profile, Parse: parseProfile, Format: func(p pubsub.Profile) string { return string(p) }},
		"profile", "the `name` of a set of defaults: stock, for the clients of Prosody's and ejabberd's own services, or none")
	fs.Var(setting.Text(&f.creators), "creators", "the `list` of accounts and domains that may create nodes, or * or none (default: the parent of -domain)")
	fs.Var(setting.Text(&f.admins), "admins", "the `list` of accounts that have an owner's rights on every node")
	fs.Var(setting.Text(&c.Metrics), "metrics", "serve /metrics and /healthz on this `host:port` (default: off)")
	fs.Var(setting.Period(&c.ServerTimeout), "server-timeout", "the `time` that an unresponsive server has before pubsubd reconnects")
	fs.Var(setting.Period(&c.DrainTimeout), "drain-timeout", "the `time` that accepted requests have to finish after SIGTERM")
	fs.Var(setting.Value[slog.Level]{To: &f.logLevel, Parse: parseLevel, Format: slog.Level.String},
		"log-level", "the least `level` to log: debug, info, warn or error")
	fs.Var(setting.Word(&f.logFormat, "text", "json"), "log-format", "the log's `format`: text or json")
	fs.BoolVar(&f.version, "version", false, "print the version and exit")

	c.Limits = pubsub.DefaultLimits()
	for _, l := range f.limits() {
		fs.Var(l.value, l.flag, l.usage)
	}
	f.extensions = daemon.ExtensionFlags(fs)
	return f
}

// limit is the flag for one field of pubsub.Limits.
type limit struct {
	flag, field, usage string
	value              flag.Value
}

func (f *flags) limits() []limit {
	l, size, count := &f.config.Limits, setting.Size, setting.Count
	return []limit{
		{"max-stanza-size", "StanzaSize", "the most `bytes` in an incoming stanza", size(&l.StanzaSize)},
		{"max-depth", "Depth", "the most `levels` of nesting in a stanza", count(&l.Depth)},
		{"max-payload-size", "PayloadSize", "the most `bytes` in an item's payload", size(&l.PayloadSize)},
		{"max-result-size", "ResultSize", "the most `bytes` in an outgoing stanza; keep it below the server's limit for components", size(&l.ResultSize)},
		{"max-name-length", "NameLength", "the most `bytes` in a node name or an item id", size(&l.NameLength)},
		{"max-items-per-request", "ItemsPerRequest", "the most `items` or members that one request may name", count(&l.ItemsPerRequest)},
		{"max-items-per-node", "ItemsPerNode", "the most `items` that a node may be configured to keep", count(&l.ItemsPerNode)},
		{"max-nodes-per-entity", "NodesPerEntity", "the most `nodes` that one account may create", count(&l.NodesPerEntity)},
		{"max-subscriptions-per-entity", "SubscriptionsPerEntity", "the most `subscriptions` that one account may hold", count(&l.SubscriptionsPerEntity)},
		{"max-bytes-per-entity", "BytesPerEntity", "the most `bytes` that one account may store, or none (default: none, or 1GiB with -profile stock)", setting.Quota(&l.BytesPerEntity)},
		{"tombstones", "Tombstones", "how many `removals` a node remembers for clients that catch up", count(&l.Tombstones)},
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
func (f *flags) parse(args []string, env environment) error {
	// A script with Windows's line ends adds a carriage return to its last word, or as one.
	if n := len(args); n > 0 && args[n-1] == "\r" {
		args = args[:n-1]
	}
	if err := f.set.Parse(args); err != nil {
		return err
	}
	return f.readEnvironment(env)
}

func (f *flags) warn(format string, args ...any) {
	f.warnings = append(f.warnings, fmt.Sprintf(format, args...))
}

// complete checks the flags, and reports every mistake at once.
func (f *flags) complete(env environment, log io.Writer) (daemon.Config, error) {
	c := f.config
	var errs [4]error
	c.Domain, errs[0] = parseDomain(f.domain)
	c.FormerDomain, _ = wire.ParseJID(f.domain) // zero if RFC 7622 refuses it
	secrets, err := readSecret(env[secretVariable], f.secretFile)
	if errs[1] = err; err == nil {
		c.Secret, c.OtherSecrets = secrets[0], secrets[1:]
	}
	c.Extensions, errs[2] = f.extensions()
	c.Store, errs[3] = storeArgument("-store", c.Store)
	if setting.Off(c.Metrics) || c.Metrics == "0" {
		c.Metrics = ""
	}
	err = errors.Join(f.checkSpelling(env), errors.Join(errs[:]...), f.readCreators(&c), f.readAdmins(&c), checkPorts(&c), f.checkLimits())
	if err != nil {
		return c, err
	}
	c.Logger = f.logger(log)
	for _, warning := range f.warnings {
		c.Logger.Warn(warning)
	}
	return c, nil
}

func storeArgument(name, text string) (string, error) {
	url, err := setting.Store(text)
	if err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	return url, nil
}

func checkPorts(c *daemon.Config) error {
	var errs [2]error
	port, err := setting.Port(c.Server)
	if err == nil && port == 0 {
		err = errors.New("the port is no number from 1 to 65535")
	}
	if err != nil {
		errs[0] = fmt.Errorf("-server must be host:port, such as 127.0.0.1:5347, but %w", err)
	}
	if _, err := setting.Port(c.Metrics); err != nil && c.Metrics != "" {
		errs[1] = fmt.Errorf("-metrics must be host:port, such as 127.0.0.1:9480, or off, but %w", err)
	}
	return errors.Join(errs[:]...)
}

// checkLimits asks a service that is thrown away, so that a mistake is found before a store is made.
func (f *flags) checkLimits() error {
	service, err := pubsub.New(memory.New(), func(context.Context, []wire.Stanza) error { return nil }, pubsub.WithLimits(f.config.Limits))
	if err == nil {
		return service.Close(context.Background())
	}
	var names []string
	for _, l := range f.limits() {
		names = append(names, l.field, "-"+l.flag)
	}
	return fmt.Errorf("%w: %s", daemon.ErrLimits, strings.NewReplacer(names...).Replace(err.Error()))
}

func (f *flags) logger(w io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: f.logLevel}
	if f.logFormat == "json" {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}

func parseProfile(text string) (p pubsub.Profile, err error) {
	if !setting.Off(text) {
		err = p.UnmarshalText([]byte(strings.ToLower(text)))
	}
	return p, err
}

func parseLevel(text string) (level slog.Level, err error) {
	switch strings.ToLower(text) {
	case "warning":
		return slog.LevelWarn, nil
	case "err":
		return slog.LevelError, nil
	}
	if level.UnmarshalText([]byte(text)) != nil {
		err = errors.New("say debug, info, warn or error")
	}
	return level, err
}

func readSecret(secret, file string) ([]string, error) {
	secrets := setting.Secrets(secret)
	file, err := setting.Path(file)
	switch {
	case err != nil:
		return nil, fmt.Errorf("-secret-file: %w", err)
	case secrets == nil && file == "":
		return nil, errors.New("no secret: set PUBSUBD_SECRET or -secret-file to the component's secret in the server's configuration")
	case file == "":
		return secrets, nil
	case setting.Clean(secret) != "":
		return nil, errors.New("both PUBSUBD_SECRET and -secret-file are set: keep one")
	}
	text, err := os.ReadFile(file)
	if err != nil {
		// Without the name, in case the secret itself was given in its place.
		return nil, fmt.Errorf("-secret-file cannot be read: %w", errors.Unwrap(err))
	}
	if secrets = setting.Secrets(strings.TrimRight(string(text), "\r\n")); secrets == nil {
		return nil, errors.New("-secret-file is empty: write the component's secret into it")
	}
	return secrets, nil
}
