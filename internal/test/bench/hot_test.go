package bench

import (
	"flag"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
)

var (
	hotItems = flag.Int("items", 1000, "the size of BenchmarkSocket's full nodes: a multiple of 500")
	hotNodes = flag.Int("nodes", 0, "how many other nodes BenchmarkSocket's service has")
)

// hotPaths sets up each load on a new service.
var hotPaths = []struct {
	name  string
	setup func(testing.TB, *target) func() load
}{
	{"publish", func(t testing.TB, tg *target) func() load { return tg.full(t, "n", *hotItems).publish }},
	{"cap", func(t testing.TB, tg *target) func() load { return tg.full(t, "n", *hotItems).compareAndPublish }},
	{"fetch", func(t testing.TB, tg *target) func() load { return tg.full(t, "n", *hotItems).fetch }},
	{"notify100", func(t testing.TB, tg *target) func() load { return tg.audience(t, "n", 100).publish }},
	{"queue", func(t testing.TB, tg *target) func() load { return tg.queue(t).work }},
	{"create", func(testing.TB, *target) func() load { return (&crowd{nodes: 1 << 30}).publish }},
	{"spread-publish", func(t testing.TB, tg *target) func() load { return tg.crowd(t, max(*hotNodes, 100)).publish }},
	{"spread-cap", func(t testing.TB, tg *target) func() load { return tg.crowd(t, max(*hotNodes, 100)).compareAndPublish }},
	{"spread-fetch", func(t testing.TB, tg *target) func() load { return tg.crowd(t, max(*hotNodes, 100)).fetch }},
}

// BenchmarkSocket runs the loads from socket to socket in this process, for
// profiles and allocation counts. The driver's share is in both.
func BenchmarkSocket(b *testing.B) {
	for _, store := range []struct {
		name string
		url  func(*testing.B) string
	}{
		{"memory", func(*testing.B) string { return "memory:" }},
		{"sqlite", func(b *testing.B) string { return "sqlite:" + filepath.Join(b.TempDir(), "db") }},
		{"postgres", func(b *testing.B) string { return testenv.StartPostgres(b, "fsync=on").URL() }},
	} {
		for _, path := range hotPaths {
			b.Run(store.name+"/"+path.name, func(b *testing.B) {
				tg := startInProcess(b, store.url(b))
				if *hotNodes > 0 && !strings.HasPrefix(path.name, "spread") { // which make them themselves
					tg.crowd(b, *hotNodes)
				}
				l := path.setup(b, tg)().with(inFlight, b.N)
				before := ownCPUTime(b)
				b.ReportAllocs()
				b.ResetTimer()
				tg.do(b, l)
				b.StopTimer()
				b.ReportMetric(float64(ownCPUTime(b)-before)/float64(b.N), "cpu-ns/op")
			})
		}
	}
}

func ownCPUTime(t testing.TB) time.Duration {
	var u syscall.Rusage
	require.NoError(t, syscall.Getrusage(syscall.RUSAGE_SELF, &u))
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}
