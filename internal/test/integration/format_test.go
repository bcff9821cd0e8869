package integration

import (
	"context"
	"flag"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store"
)

// Each folder of testdata/format is a fixture, which never changes once released:
//
//	write/      the transcript that filled the stores
//	STORE.sql   each SQL store after that
//	soon/       transcripts that hold when it is opened a second later
//	later/      those that hold two hours later
//
// To add one, copy the newest one's three folders to testdata/format/vN, extend the
// transcripts, and run
//
//	go test ./internal/test/integration -run StoredFormat -write-fixture vN
var newFixture = flag.String("write-fixture", "", "write the dumps of this `folder` of testdata/format")

const fixtures = "testdata/format"

// fixtureTime is when every fixture is written. A node's revisions start from it.
var fixtureTime = time.UnixMicro(1_600_000_000_000_000)

func TestStoredFormat(t *testing.T) {
	versions, err := os.ReadDir(fixtures)
	require.NoError(t, err)
	require.NotEmpty(t, versions)
	for kind, start := range databases {
		t.Run(kind, func(t *testing.T) {
			db := start(t)
			if *newFixture != "" {
				writeFixture(t, db, filepath.Join(fixtures, *newFixture), kind)
			}
			for _, version := range versions {
				t.Run(version.Name(), func(t *testing.T) { checkFixture(t, db, filepath.Join(fixtures, version.Name()), kind) })
			}
		})
	}
}

func writeFixture(t *testing.T, db database, dir, kind string) {
	path := filepath.Join(dir, kind+".sql")
	require.NoFileExists(t, path, "a fixture is never overwritten")
	url := db.load(t, "")
	play(t, filepath.Join(dir, "write"), fixtureTime, func(*testing.T) string { return url }, bytesPerEntity(1<<20))
	t.Run("host", func(t *testing.T) {
		h := startHost(t, url, fixtureTime, func(wire.Stanza) {}, bytesPerEntity(1<<20))
		h.writeRoster(t)
		h.relay(t, "first")
	})
	require.False(t, t.Failed())
	require.NoError(t, os.WriteFile(path, []byte(db.dump(t)), 0o644))
}

func checkFixture(t *testing.T, db database, dir, kind string) {
	dump, err := os.ReadFile(filepath.Join(dir, kind+".sql"))
	require.NoError(t, err)
	load := func(t *testing.T) string { return db.load(t, string(dump)) }
	soon := fixtureTime.Add(time.Second)
	play(t, filepath.Join(dir, "soon"), soon, load)
	play(t, filepath.Join(dir, "later"), fixtureTime.Add(2*time.Hour), load)
	t.Run("host", func(t *testing.T) {
		h := startHost(t, load(t), soon, func(wire.Stanza) {})
		h.checkRoster(t)
		h.checkRelay(t)
	})
	t.Run("bytes", func(t *testing.T) {
		startHost(t, load(t), soon, func(wire.Stanza) {}, bytesPerEntity(8<<10)).checkBytes(t)
	})
}

func bytesPerEntity(n int64) pubsub.Option {
	return pubsub.WithLimits(pubsub.Limits{NodesPerEntity: 10, BytesPerEntity: n})
}

func allExtensions() []pubsub.Extension {
	return []pubsub.Extension{cap.Extension(), queue.Extension(), caching.Extension(), seq.Extension(), gap.Extension()}
}

// fixtureHost is a server that embeds the service with everything on.
type fixtureHost struct {
	service *pubsub.Service
	rosters *seq.Rosters
}

func startHost(t *testing.T, url string, now time.Time, deliver func(wire.Stanza), more ...pubsub.Option) fixtureHost {
	s, err := store.Open(t.Context(), url)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	rosters := seq.NewRosters(deliver)
	options := []pubsub.Option{
		pubsub.WithRosters(rosters), pubsub.WithPEP(nil), pubsub.WithLimits(pubsub.Limits{NodesPerEntity: 10}),
		pubsub.WithLogger(slog.New(slog.NewTextHandler(t.Output(), nil))),
	}
	for _, e := range allExtensions() {
		options = append(options, e)
	}
	service, err := pubsub.New(stopClock(s, now), func(_ context.Context, stanzas []wire.Stanza) error {
		for _, st := range stanzas {
			deliver(st)
		}
		return nil
	}, append(options, more...)...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, service.Close(context.WithoutCancel(t.Context()))) })
	rosters.Use(service)
	return fixtureHost{service, rosters}
}

// The runner gives these actors a new suffix in each case. A fixture knows them without.
var (
	suffixedActor = regexp.MustCompile(`\b(bob|carol|dave|erin)-\w+@`)
	plainActor    = regexp.MustCompile(`\b(bob|carol|dave|erin)@`)
)

// play runs a folder's transcripts, each case on the store whose URL load returns.
func play(t *testing.T, dir string, now time.Time, load func(*testing.T) string, more ...pubsub.Option) {
	open := func(t *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
		rename := func(st wire.Stanza, actor *regexp.Regexp, to string) wire.Stanza {
			st, err := wire.ParseStanza(actor.ReplaceAllString(st.String(), to))
			assert.NoError(t, err)
			return st
		}
		var h fixtureHost
		return func(st wire.Stanza) error {
			if h.service == nil {
				// The id of a case's first request begins with the suffix.
				suffix, _, _ := strings.Cut(st.ID, "-")
				h = startHost(t, load(t), now, func(st wire.Stanza) { deliver(rename(st, plainActor, "${1}-"+suffix+"@")) }, more...)
			}
			if st = rename(st, suffixedActor, "${1}@"); st.Child(seq.NSRoster, "query") != nil {
				return h.rosters.Answer(t.Context(), st)
			}
			return h.service.Handle(t.Context(), st)
		}
	}
	pubsubtest.Run(t, pubsubtest.Target{Open: open, Strict: true, Timeout: 15 * time.Second}, os.DirFS(dir))
}
